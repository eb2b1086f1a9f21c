package main

import (
	"bytes"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/creack/pty"
)

func TestAnAnswerAppliesOnlyToWhatWasAskedAbout(t *testing.T) {
	const swap = "volume rename a b; volume rename c a"
	first, second := noise(1, 8*kib), noise(2, 8*kib)
	for _, test := range []struct{ command, meanwhile, refusal, survivor string }{
		{"volume delete a -r", swap, "renamed to b", "a"},
		{"volume resize a --size 4K", swap, "renamed to b", "a"},
		{"snapshot rollback a@1", swap, "renamed to b@1", "a"},
		{"snapshot delete a@1", swap, "renamed to b@1", "a@1"},
		{"snapshot prune a --keep-last 1", swap, "since this command began", "a@1"},
		{"volume delete c -r", "snapshot create c@3", "snapshots of c have changed", "c@3"},
		{"volume resize c --size 4K", "volume resize c --size 16K", "resized", "c@1"},
		{"snapshot prune c --keep-last 1", "snapshot delete c@2", "c@2", "c@1"},
	} {
		t.Run(test.command, func(t *testing.T) {
			t.Parallel()
			r := newPool(t)
			for volume, data := range map[string][]byte{"a": first, "c": second} {
				r.put(volume, data)
				r.ok("snapshot", "create", volume+"@1")
				r.ok("snapshot", "create", volume+"@2")
			}
			r.expect(r.agreeAfter(func() { r.okAll(test.meanwhile) }, strings.Fields(test.command)...), exitFailed, test.refusal)
			r.holds(test.survivor, second)
		})
	}
}

func TestAnExportOverwritesOnlyTheFileThatWasAskedAbout(t *testing.T) {
	r := newPool(t)
	r.put("a", noise(1, kib))
	target, other := r.file("target", []byte("old")), r.file("other", []byte("precious"))
	r.expect(r.agreeAfter(func() { must(t, os.Rename(other, target)) }, "volume", "export", "a", target), exitFailed, "replaced")
	if !bytes.Equal(r.read(target), []byte("precious")) {
		t.Error("the file was overwritten")
	}
}

// okAll runs commands that are separated by semicolons.
func (r *rig) okAll(commands string) {
	for command := range strings.SplitSeq(commands, ";") {
		r.ok(strings.Fields(command)...)
	}
}

// agreeAfter runs a command on a terminal, calls meanwhile when the command has put
// its question, and then answers yes.
func (r *rig) agreeAfter(meanwhile func(), words ...string) outcome {
	keyboard, terminal, err := pty.Open()
	must(r, err)
	defer keyboard.Close()
	defer terminal.Close()
	var stdout, stderr logBuffer
	status := make(chan int, 1)
	go func() { status <- run(r.Context(), r.process(terminal, &stdout, &stderr), words) }()
	for !strings.Contains(stderr.String(), "[y/N]") {
		select {
		case <-status:
			r.Fatalf("%q asked nothing: %s", words, &stderr)
		case <-time.After(time.Millisecond):
		}
	}
	meanwhile()
	_, err = keyboard.WriteString("y\n")
	must(r, err)
	ended := <-status
	return outcome{ended, stdout.String(), stderr.String()}
}

func TestASendOverwritesOnlyTheVolumeThatWasAskedAbout(t *testing.T) {
	r, precious := newPool(t), noise(3, 8*kib)
	r.put("source", noise(1, 8*kib))
	r.put("a", noise(2, 8*kib))
	r.put("c", precious)
	r.ok("snapshot", "create", "source@1")
	r.serve()
	swap := func() { r.okAll("volume rename a b; volume rename c a") }
	r.expect(r.agreeAfter(swap, "snapshot", "send", "source@1", r.uri("a")), exitFailed, "another volume")
	r.holds("a", precious)
}
