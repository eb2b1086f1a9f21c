package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"dedupvol/internal/fault"
)

// The systemd units take their pool directory from a file that commands do not obey: a
// script that works on the default pool must not be turned on another one. A user who
// has set that file up still expects the service's pool, so the messages here name it.

// servicePool returns the service's pool directory if this command, for want of --pool
// and $DEDUPVOL_POOL, has taken another one. Otherwise it returns "".
func (in *invocation) servicePool() string {
	if in.flags.IsSet("pool") || in.getenv("DEDUPVOL_POOL") != "" {
		return ""
	}
	text, _ := os.ReadFile(in.serviceDefaults) // most hosts have no such file
	if dir := poolInDefaults(string(text)); dir != "" && filepath.Clean(dir) != string(in.client.Dir) {
		return dir
	}
	return ""
}

// poolInDefaults returns the pool directory that a systemd environment file gives `serve`.
func poolInDefaults(text string) string {
	values := map[string]string{}
	for line := range strings.Lines(strings.ReplaceAll(text, "\\\n", "")) {
		name, value, _ := strings.Cut(line, "=")
		values[strings.TrimSpace(name)] = strings.Trim(strings.TrimSpace(value), `"'`)
	}
	options, _ := commands().parse(append([]string{"serve"}, strings.Fields(values["DEDUPVOL_OPTIONS"])...))
	return cmp.Or(options.poolFlag(), values["DEDUPVOL_POOL"])
}

// pointToServicePool replaces the advice to make a pool, if the service has one elsewhere.
func (in *invocation) pointToServicePool(err error) error {
	if !errors.Is(err, fault.ErrNoPool) {
		return err
	}
	if dir := in.servicePool(); dir != "" {
		return fault.Newf(fault.ErrNoPool, "there is no pool in %s; %s", in.client.Dir, in.serviceAdvice(dir))
	}
	return err
}

// noteServicePool tells a user who is about to make a pool that the service uses another.
func (in *invocation) noteServicePool() {
	if dir := in.servicePool(); dir != "" && !in.client.Dir.HasPool() {
		in.notef("warning: this command uses %s, but %s", in.client.Dir, in.serviceAdvice(dir))
	}
}

func (in *invocation) serviceAdvice(dir string) string {
	return fmt.Sprintf("%s gives the service the pool in %s: to use that one, add --pool %[2]s or set DEDUPVOL_POOL", in.serviceDefaults, dir)
}
