package control

// After an upgrade, commands may meet a server of an earlier release that has not been
// restarted. It refuses an operation that it lacks, but ignores an option that it lacks.

import (
	"cmp"
	"context"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"dedupvol/internal/pool"
)

// releasedOptions returns the JSON keys that the last release takes in a request, for the
// operations that have options. It returns "" for the others.
func releasedOptions(op string) string {
	return map[string]string{
		string(SetPool):        "copies compression auto_defrag",
		string(GC):             "recompress",
		string(Check):          "repair",
		string(Scrub):          "rate_bytes",
		string(Defrag):         "volumes",
		string(PlanMigration):  "from to range rate_bytes",
		string(StartMigration): "from to range rate_bytes",
		string(AddDevice):      "path device size_bytes force only_if_blank",
		string(CreateVolume):   "volume size_bytes",
		string(SetVolume):      "volume exclusive",
		string(importDisk):     "volume",
		string(Clone):          "volume snapshot name",
	}[op]
}

// checkServer fails if the request sets an option that the running server would ignore.
func (c *Client) checkServer(ctx context.Context, q query) error {
	released := strings.Fields(releasedOptions(q.op))
	if len(released) == 0 {
		return nil
	}
	for _, field := range reflect.VisibleFields(reflect.TypeOf(q.request)) {
		key, _, _ := strings.Cut(cmp.Or(field.Tag.Get("json"), field.Name), ",")
		if field.Anonymous || key == "-" || slices.Contains(released, key) || reflect.ValueOf(q.request).FieldByIndex(field.Index).IsZero() {
			continue
		}
		// No release has this operation, and it changes nothing.
		if _, err := ListRules.Call(ctx, c, None{}, nil); !isUnknownOp(err) {
			return err
		}
		return fmt.Errorf("the server is of an earlier release, which has no option %q: restart it", key)
	}
	return nil
}

// presetAnswer gives a result the values that hold for a server which leaves their keys out.
func presetAnswer(result document) {
	switch r := result.(type) {
	case *pool.Status:
		r.Multihost = true
	case *StatusReport:
		r.Multihost = true
	}
}
