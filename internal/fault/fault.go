// Package fault gives errors a kind that callers can test, without the kind's
// name showing in the message.
package fault

import (
	"errors"
	"fmt"
)

// The kinds. Lack of space is syscall.ENOSPC, and damage wire.ErrDamaged.
var (
	ErrInvalid  = errors.New("invalid argument")
	ErrNotFound = errors.New("not found")
	ErrExists   = errors.New("already exists")
	ErrBusy     = errors.New("in use")
	// ErrIncomplete means that a device is missing, stale or truncated.
	ErrIncomplete = errors.New("incomplete")
	ErrReadOnly   = errors.New("read-only")
)

type kinded struct{ kind, message error }

func (k kinded) Error() string   { return k.message.Error() }
func (k kinded) Unwrap() []error { return []error{k.kind, k.message} }

// Newf is fmt.Errorf for an error of a kind.
func Newf(kind error, format string, args ...any) error {
	return kinded{kind, fmt.Errorf(format, args...)}
}
