package driver

import (
	"slices"
	"strings"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// tokenPrefix is followed by the last name of a page. So a token stays good whatever is made or
// deleted between two pages, and through a restart.
const tokenPrefix = "after:"

type pageRequest interface {
	GetMaxEntries() int32
	GetStartingToken() string
}

// page cuts what a request asks for out of a list that is sorted by name. It returns the next page's token too.
func page(all []object, r pageRequest) (objects []object, next string, err error) {
	last, valid := strings.CutPrefix(r.GetStartingToken(), tokenPrefix)
	most := int(r.GetMaxEntries())
	switch {
	case most < 0:
		return nil, "", status.Error(codes.InvalidArgument, "max_entries cannot be negative")
	case !valid && last != "":
		return nil, "", status.Errorf(codes.Aborted, "the starting token %q is not one of this driver's", last)
	}
	objects = slices.DeleteFunc(all, func(o object) bool { return o.handle.name <= poolName(last) })
	if most == 0 || len(objects) <= most {
		return objects, "", nil
	}
	return objects[:most], tokenPrefix + string(objects[most-1].handle.name), nil
}
