package main

import (
	"errors"
	"io"
	"strconv"
	"strings"

	"dedupvol/internal/host/attach"
	"dedupvol/internal/service/control"
)

// failure is what --json prints for a command that fails and has no other output.
type failure struct {
	Error struct {
		Code    control.ErrorCode `json:"code"`
		Message string            `json:"message"`
	} `json:"error"`
}

// wantsFailureAsJSON reports whether --json was given, and stdout is free to take the
// failure. It reads the words themselves, since they may be what could not be parsed.
func wantsFailureAsJSON(p process, c *command, words []string) bool {
	if *p.stdoutUsed || c.streamsData != nil && c.streamsData(p, words) {
		return false
	}
	wanted := false
	for _, word := range words {
		if word == "--" {
			break
		}
		if name, value, hasValue := strings.Cut(word, "="); name == "--json" || name == "-json" {
			on, _ := strconv.ParseBool(value)
			wanted = on || !hasValue
		}
	}
	return wanted
}

func printFailure(stdout io.Writer, err error) {
	var f failure
	f.Error.Code, f.Error.Message = failureCode(err), err.Error()
	_ = writeJSON(stdout, f) // stderr and the exit status still tell of the failure
}

// failureCode adds to control.CodeOf the errors that arise in this package or on the host.
func failureCode(err error) control.ErrorCode {
	switch _, usage := errors.AsType[usageError](err); {
	case usage || errors.Is(err, exitStatus(exitUsage)):
		return "usage"
	case errors.Is(err, errDeclined):
		return "declined"
	case errors.Is(err, attach.ErrAttached):
		return "exists"
	case errors.Is(err, attach.ErrNotAttached):
		return "not_found"
	}
	return control.CodeOf(err)
}
