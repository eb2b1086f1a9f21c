package main

import (
	"errors"
	"io"
	"slices"

	"dedupvol/internal/pool"
	"dedupvol/internal/service/control"
)

func promoteCommand() *command {
	return &command{
		name: "promote", args: "VOLUME...", summary: "Make replicas writable",
		about: "Each gets the content of its last whole snapshot. A client that is connected keeps that snapshot, read-only, until it connects anew. " +
			"If one volume is refused, the others are still promoted.",
		examples: []string{"dedupvol volume promote vm"},
		run:      promoteVolumes,
	}
}

func promoteVolumes(in *invocation) error {
	var promoted []pool.VolumeInfo
	var failures []error
	for i, name := range in.args {
		if slices.Index(in.args, name) < i {
			continue
		}
		volume, err := call(in, control.PromoteVolume, in.export(i))
		if err == nil {
			promoted = append(promoted, volume)
		} else if !slices.ContainsFunc(failures, func(other error) bool { return other.Error() == err.Error() }) {
			failures = append(failures, err) // a failure of the whole pool is told once
		}
	}
	if len(promoted) > 0 {
		failures = append(failures, emit(in, promoted, func(w io.Writer, volumes []pool.VolumeInfo) {
			for _, v := range volumes {
				reportVolume("promoted")(w, v)
			}
		}))
	}
	return errors.Join(failures...)
}
