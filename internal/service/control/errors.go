package control

import (
	"context"
	"errors"
	"io/fs"
	"slices"
	"strings"
	"syscall"

	"dedupvol/internal/fault"
	"dedupvol/internal/pool"
	"dedupvol/internal/service/send"
	"dedupvol/internal/store/device"
)

// ErrorCode tells scripts what kind of failure an error is. A code, once released,
// keeps its meaning. docs/scripts.md lists them.
type ErrorCode string

// CodeFailed is the code of an error that has no kind.
const CodeFailed ErrorCode = "failed"

// errorKind ties an error that errors.Is can find to its code.
type errorKind struct {
	err  error
	code ErrorCode
	// wireName, if set, lets errors.Is find err on the client's side of the socket too.
	// Other releases know these names, so they never change.
	wireName string
}

// errorKinds lists the kinds. An error that is of several has the code of the first.
func errorKinds() []errorKind {
	return []errorKind{
		{pool.ErrDamaged, "damaged", "damaged"},
		{context.Canceled, "interrupted", "cancelled"},
		{fault.ErrLocked, "locked", "locked"},
		{fault.ErrHeld, "held", "held"},
		{fault.ErrBusy, "in_use", "busy"},
		{device.ErrInUse, "in_use", ""},
		{send.ErrBusy, "in_use", ""},
		{fault.ErrNoPool, "no_pool", ""},
		{ErrNotServed, "not_served", ""},
		{fault.ErrIncomplete, "incomplete", ""},
		{fault.ErrExists, "exists", "exists"},
		{fault.ErrNotFound, "not_found", "not found"},
		{syscall.ENOSPC, "no_space", "no space"},
		{syscall.EDQUOT, "no_space", ""},
		{fault.ErrReadOnly, "read_only", "read-only"},
		{fault.ErrInvalid, "invalid", "invalid"},
		{device.ErrUnreachable, "unreachable", ""},
		{fs.ErrPermission, "denied", ""},
		{fs.ErrNotExist, "not_found", ""},
	}
}

// CodeOf returns the code of an error, whether it arose here or in the server.
func CodeOf(err error) ErrorCode {
	// A server of a later release may have codes that this one does not know.
	if remote, ok := errors.AsType[*remoteError](err); ok && remote.Code != "" && !errors.Is(err, pool.ErrDamaged) {
		return remote.Code
	}
	for _, kind := range errorKinds() {
		if errors.Is(err, kind.err) {
			return kind.code
		}
	}
	return CodeFailed
}

// remoteError is an error as it crosses the control socket.
type remoteError struct {
	Message string
	Kinds   []string
	Code    ErrorCode // servers of older releases send none
}

func toRemote(err error) *remoteError {
	if err == nil {
		return nil
	}
	remote := &remoteError{Message: err.Error(), Code: CodeOf(err)}
	for _, kind := range errorKinds() {
		if kind.wireName != "" && errors.Is(err, kind.err) {
			remote.Kinds = append(remote.Kinds, kind.wireName)
		}
	}
	return remote
}

func (e *remoteError) Error() string { return e.Message }

func (e *remoteError) Unwrap() []error {
	var kinds []error
	for _, kind := range errorKinds() {
		if slices.Contains(e.Kinds, kind.wireName) {
			kinds = append(kinds, kind.err)
		}
	}
	return kinds
}

// unknownOp begins the answer of every release to an operation that it lacks.
const unknownOp = "the server does not know"

func isUnknownOp(err error) bool {
	remote, ok := errors.AsType[*remoteError](err)
	return ok && strings.HasPrefix(remote.Message, unknownOp)
}
