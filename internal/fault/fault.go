// Package fault gives errors a kind that callers can test, without the kind's
// name showing in the message.
package fault

import (
	"errors"
	"fmt"
)

// The kinds. Lack of space is syscall.ENOSPC, and damage wire.ErrDamaged. Scripts see
// each as a code: see control.CodeOf.
var (
	ErrInvalid  = errors.New("invalid argument")
	ErrNotFound = errors.New("not found")
	ErrExists   = errors.New("already exists")
	ErrBusy     = errors.New("in use")
	// ErrIncomplete means that a device is missing, stale or truncated.
	ErrIncomplete = errors.New("incomplete")
	ErrReadOnly   = errors.New("read-only")
	// ErrHeld is the ErrBusy of a snapshot that a hold protects.
	ErrHeld = fmt.Errorf("held: %w", ErrBusy)
	// ErrNoPool means that a directory has no pool, as opposed to a pool that lacks a name.
	ErrNoPool = errors.New("no pool")
	// ErrLocked means that the pool cannot be opened without its key.
	ErrLocked = errors.New("locked")
)

type kinded struct{ kind, message error }

func (k kinded) Error() string   { return k.message.Error() }
func (k kinded) Unwrap() []error { return []error{k.kind, k.message} }

// Newf is fmt.Errorf for an error of a kind.
func Newf(kind error, format string, args ...any) error {
	return kinded{kind, fmt.Errorf(format, args...)}
}
