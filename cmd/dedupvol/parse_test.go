package main

import (
	"strings"
	"testing"
)

func TestFlagsStandAnywhere(t *testing.T) {
	for typed, want := range map[string]string{
		"volume create vm --size 1G":                 "dedupvol volume create|--size=1G|vm",
		"--pool p volume --json create -size=1G vm":  "dedupvol volume create|--pool=p --json --size=1G|vm",
		"migrate --from a b --to c --from=d e --yes": "dedupvol migrate|--from=a --from=b --to=c --from=d --from=e --yes|",
		"migrate --json status":                      "dedupvol migrate status|--json|",
		"volume import vm - -y":                      "dedupvol volume import|--yes|vm -",
		"volume import -- vm --odd":                  "dedupvol volume import||vm --odd",
		"volume delete help":                         "dedupvol volume delete||help",
		"help volume list":                           "dedupvol volume list|--help|",
	} {
		line, err := commands().parse(strings.Fields(typed))
		got := line.command.path() + "|" + strings.Join(line.flags, " ") + "|" + strings.Join(line.args, " ")
		if err != nil || got != want {
			t.Errorf("%q gives %q, %v; want %q", typed, got, err, want)
		}
	}
}

func TestWrongUsageTouchesNothing(t *testing.T) {
	r := newRig(t)
	for typed, phrase := range map[string]string{
		"":                                    "Commands:",
		"volume":                              "Commands:",
		"stauts":                              `did you mean "status"`,
		"volume craete":                       `did you mean "create"`,
		"volume create vm --sise 1G":          `did you mean "--size"`,
		"volume create vm":                    "--size SIZE is missing",
		"volume create --size 1G":             "NAME is missing",
		"volume create vm --size":             "--size needs a value",
		"volume create vm --size --json":      "--size needs a value",
		"volume create vm --size 10 G":        "one argument too many",
		"volume create vm --size -1":          "not a size",
		"volume create vm --size 0":           "more than 0",
		"volume create vm --size 2P":          "at most 1 PiB",
		"volume create ../vm --size 1G":       "../vm",
		"volume delete vm@s":                  "names a snapshot",
		"snapshot delete vm":                  "not a snapshot",
		"snapshot create vm@":                 "name",
		"snapshot prune vm":                   "no rule",
		"snapshot prune vm --keep-last 0":     "no rule",
		"snapshot prune vm --keep-last -1":    "not a count",
		"snapshot send vm@s out.img":          "not an NBD URI",
		"volume export vm - --json":           "cannot take both",
		"volume import vm - --format gzip":    "not a disk format",
		"migrate":                             "--from DEVICE... is missing",
		"migrate --from a b --range 0:1G":     "exactly one",
		"owners dev1 --range 2G:1G":           "empty",
		"status --pool=":                      "DIR is empty",
		"status --json=maybe":                 "--json",
		"pool create x --compression lz4":     "s2, zstd or none",
		"check --accept-loss":                 "--repair",
		"serve --tls-verify-peer":             "--tls-certificates",
		"serve --data-cache 4K":               "at least 128 KiB",
		"serve --data-cache 100T":             "at most 4",
		"serve --index-memory 0":              "more than 0",
		"serve --index-memory lots":           "lots",
		"pool set --auto-recompress maybe":    "on or off",
		"serve --data-cache lots":             "lots",
		"serve --log-level loud":              "loud",
		"attach vm --block-size 8K":           "512",
		"completion csh":                      "bash, zsh or fish",
		"device add x --name a/b --size 100M": "a/b",
	} {
		if o := r.run(strings.Fields(typed)...); o.status != exitUsage || o.stdout != "" && parse[failure](r, o.stdout).Error.Code != "usage" || !strings.Contains(o.stderr, phrase) {
			t.Errorf("%q gives %+v; want status 2 and %q", typed, o, phrase)
		}
	}
	r.fails(exitUsage, "VOLUME is empty", "volume", "delete", "")
	r.fails(exitFailed, "there is no pool in "+r.dir, "status")
	r.absent(r.dir)
}
