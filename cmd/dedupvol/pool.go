package main

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"dedupvol/internal/host/hostpath"
	"dedupvol/internal/pool"
	"dedupvol/internal/service/pooldir"
	"dedupvol/internal/store/device"
)

func compressionMethods() []string { return []string{"minlz", "s2", "zstd", "none"} }

func poolCommand() *command {
	return &command{
		name: "pool", summary: "Make a pool, change its settings, bring it back from its devices, or destroy it",
		examples: []string{"dedupvol pool create /dev/sdb /dev/sdc"},
		children: []*command{{
			name: "create", args: "PATH...", summary: "Make a pool on files, block devices or NBD URIs",
			about:    "The devices are named dev1, dev2 and so on. No volume is made. " + copiesRules + "\n\n" + admissionRules,
			examples: []string{"dedupvol pool create --copies 2 /dev/sdb /dev/sdc", "dedupvol pool create --compression zstd --size 100G /srv/pool.img"},
			flags: append([]cli.Flag{
				textFlag("compression", "compress blocks by `METHOD`: minlz (default), s2, zstd or none"),
				textFlag("copies", "keep everything on `N` different devices: 1 (default), 2 or 3"),
				switchFlag("encrypt", "encrypt the pool, with the key of --key-file or --key-command, or else a passphrase that is typed"),
			}, admissionFlags()...),
			run: createPool,
		}, poolSetCommand(), poolHistoryCommand(), poolUnlockCommand(), {
			name: "import", args: "PATH...", summary: "Rebuild the pool directory from the devices alone",
			about: "Name every device, in any order and wherever it is now. " +
				"A device that is missing, truncated, stale or named twice is refused. A pool with copies may be given without some, if the others hold all of it.",
			examples: []string{"dedupvol pool import /dev/sdc /dev/sdb"},
			flags: []cli.Flag{
				switchFlag("degraded", "accept missing devices, to go on with serve --degraded"),
				acceptLossFlag(),
				switchFlag("force", "replace the device list of another pool, whose devices are not touched; or go on from devices that this pool had left behind"),
			},
			run: importPool,
		}, poolDestroyCommand()},
	}
}

const admissionRules = "A device that is mounted is refused. So without --force is one that holds a pool, a file system, a partition table, " +
	"a disk image, an archive or anything else that blkid knows. Other content brings a question on a terminal, and a warning in a script."

func admissionFlags() []cli.Flag {
	return []cli.Flag{
		textFlag("size", "make a PATH that does not exist a sparse file of `SIZE`"),
		switchFlag("force", "overwrite whatever a device holds, and erase its signatures"),
	}
}

// admission returns the arguments as absolute paths, and how to make devices of them.
func (in *invocation) admission() ([]string, pooldir.Admission, error) {
	a := pooldir.Admission{SizeBytes: in.size("size"), Force: in.flags.Bool("force")}
	paths, err := in.paths()
	if err == nil && a.Force {
		err = in.confirm("Overwrite whatever is on %s?", strings.Join(paths, ", "))
	}
	return paths, a, err
}

func (in *invocation) confirmNotBlank(path string) error {
	return in.confirm("%s is not blank, though its content is of no known kind. Overwrite it?", pathText(path))
}

func (in *invocation) warnNotBlank(path string) {
	in.notef("warning: %s was not blank, though its content was of no known kind; the pool overwrites it", pathText(path))
}

func (in *invocation) warnAll(warnings []string) {
	for _, warning := range warnings {
		in.notef("warning: %s", warning)
	}
}

func (in *invocation) paths() (paths []string, err error) {
	paths = make([]string, len(in.args))
	for i, arg := range in.args {
		if paths[i], err = hostpath.Absolute(arg); err != nil {
			return nil, err
		}
	}
	return paths, nil
}

func createPool(in *invocation) error {
	settings, err := in.poolSettings()
	if err != nil {
		return err
	}
	config := pool.Config{Compression: settings.Compression, Copies: settings.Copies}
	if len(in.args) < config.Copies {
		return usagef("--copies %d needs as many devices, so that each copy lies on its own", config.Copies)
	}
	if config.Key, err = in.firstKey(); err != nil {
		return err
	}
	paths, admission, err := in.admission()
	if err != nil {
		return err
	}
	var unasked []string
	admission.NotBlank = func(path string) error {
		if !in.asks() {
			unasked = append(unasked, path)
		}
		return in.confirmNotBlank(path)
	}
	return setUpPool(in, "created", func(lock *pooldir.Lock) (*pool.Pool, error) {
		if err := lock.Create(paths, admission, config); err != nil {
			return nil, err
		}
		for _, path := range unasked {
			in.warnNotBlank(path)
		}
		return lock.Open(in.client.Options)
	})
}

func importPool(in *invocation) error {
	paths, err := in.paths()
	if err == nil {
		err = in.acceptLoss()
	}
	if err != nil {
		return err
	}
	in.client.Options.Degraded = in.flags.Bool("degraded")
	return setUpPool(in, "imported", func(lock *pooldir.Lock) (*pool.Pool, error) {
		p, err := lock.Import(paths, in.client.Options, in.flags.Bool("force"))
		if err != nil {
			return nil, in.adviseOnLostDevice(err, paths)
		}
		if slices.ContainsFunc(p.Devices(), func(d pool.DeviceInfo) bool { return d.State == "missing" }) && p.Status().ReadOnly {
			in.notef("a device is missing: read what is left with `%s`", in.commandLine("serve", "--degraded"))
		}
		for _, path := range paths {
			if why := whyLeftOut(p, path); why != "" {
				in.notef("%s %s, and was left out", pathText(path), why)
			}
		}
		return p, nil
	})
}

// whyLeftOut says why a pool does not use a path that it was given, or returns "" if it does.
func whyLeftOut(p *pool.Pool, path string) string {
	devices := p.Devices()
	switch i := slices.IndexFunc(devices, func(d pool.DeviceInfo) bool { return d.Path == path }); {
	case i < 0:
		return "is not a device of this pool"
	case devices[i].State == "missing":
		return "is a stale or damaged copy of " + devices[i].Name
	}
	return ""
}

// adviseOnLostDevice adds the way on to an import that failed for want of a device.
func (in *invocation) adviseOnLostDevice(err error, paths []string) error {
	present := slices.DeleteFunc(slices.Clone(paths), func(path string) bool {
		_, statErr := os.Stat(path)
		return errors.Is(statErr, fs.ErrNotExist) && (!device.IsURI(path) || strings.Contains(err.Error(), path))
	})
	if len(present) == 0 || len(present) == len(paths) && !errors.Is(err, pool.ErrIncomplete) {
		return err
	}
	retry := []string{"pool", "import", "--degraded"}
	for _, flag := range []string{"force", "accept-loss"} {
		if in.flags.Bool(flag) {
			retry = append(retry, "--"+flag)
		}
	}
	return fmt.Errorf("%w; name every device of the pool or, if one is lost for good, read what is left with `%s` and then `%s`",
		err, in.commandLine(append(retry, present...)...), in.commandLine("serve", "--degraded"))
}

// commandLine returns a command for this pool that can be pasted into a shell.
func (in *invocation) commandLine(words ...string) string {
	if in.flags.String("pool") != "" {
		words = append(words, "--pool", string(in.client.Dir))
	}
	line := "dedupvol"
	for _, word := range words {
		if strings.ContainsAny(word, " \t\n\"'`\\$&|;<>()*?[]{}#~!") {
			word = "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
		}
		line += " " + word
	}
	return line
}

// setUpPool runs open with the pool directory to itself, and shows the result.
func setUpPool(in *invocation, done string, open func(*pooldir.Lock) (*pool.Pool, error)) error {
	in.noteServicePool()
	status, err := func() (pool.Status, error) {
		lock, err := in.client.Claim(in.ctx)
		if err != nil {
			return pool.Status{}, err
		}
		defer lock.Release()
		p, err := open(lock)
		if err != nil {
			return pool.Status{}, err
		}
		status := p.Status()
		for _, d := range status.Devices {
			in.warnAll(lock.OwnerWarnings(d.Path))
		}
		in.warnAll(pooldir.SharedHostWarnings(status.Devices, status.Copies))
		return status, p.Close()
	}()
	if err != nil {
		return err
	}
	return emit(in, status, func(w io.Writer, s pool.Status) {
		fmt.Fprintf(w, "%s the pool in %s: %s, %s free\n\n", done, pathText(string(in.client.Dir)), count(s.Volumes, "volume"), bytesText(s.FreeBytes))
		printDevices(w, s.Devices)
	})
}
