package driver

import (
	"context"
	"errors"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"dedupvol/csi/internal/service"
)

func missing(field string) error {
	return status.Errorf(codes.InvalidArgument, "the %s is missing", field)
}

// codeOf gives any error of a call its gRPC code. Where the call may yet have taken effect, the
// code is one after which Kubernetes repeats or undoes the call: Unavailable, Aborted, or that of
// a context.
func codeOf(err error) codes.Code {
	if s, ok := status.FromError(err); ok {
		return s.Code()
	}
	switch {
	case isNotFound(err):
		return codes.NotFound
	case errors.Is(err, errDeviceLost):
		return codes.FailedPrecondition
	case errors.Is(err, context.DeadlineExceeded):
		return codes.DeadlineExceeded
	case errors.Is(err, context.Canceled):
		return codes.Canceled
	}
	switch service.CodeOf(err) {
	case service.NotServed, service.Locked:
		return codes.Unavailable
	case service.NotFound:
		return codes.NotFound
	case service.NoSpace:
		return codes.ResourceExhausted
	case service.InUse:
		return codes.Aborted
	case service.ReadOnly, service.TooOld:
		return codes.FailedPrecondition
	case service.Damaged:
		return codes.DataLoss
	}
	return codes.Internal
}

// asStatus returns an error as gRPC sends it.
func asStatus(err error) error {
	if _, ok := status.FromError(err); ok {
		return err
	}
	return status.Error(codeOf(err), err.Error())
}
