package main

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"syscall"
	"testing"

	"dedupvol/internal/pool"
)

func TestRun(t *testing.T) {
	r := newRig(t)
	r.env["DEDUPVOL_POOL"] = r.path("a b&c'%")
	o := r.run("serve", "--log-format", "json", "--run", `nbdinfo --list "$uri" && stat -c %a "$unixsocket" "$DEDUPVOL_POOL"/control.sock; exit 7`)
	r.expect(o, 7, `"msg":"serving"`)
	r.contains(o.stdout, `export="default"`, "600\n600\n")
	r.fails(128+int(syscall.SIGKILL), "", "serve", "--run", "kill -9 $$")
	r.absent(r.env["DEDUPVOL_POOL"] + "/nbd.sock")
}

func TestCommandsAreLoggedWithNamesAsValues(t *testing.T) {
	r := newRig(t)
	o := r.run("serve", "--run", asProgram+"=1 '"+os.Args[0]+"' device add --size 64M '"+r.path("a\nb")+"'")
	r.expect(o, exitDone, `msg="command done" command="device add" path="`+r.path(`a\nb`)+`" size_bytes=67108864`)
	r.contains(r.ok("device", "list"), r.path(`a\nb`))
}

func TestServeRefusalsMakeNoPool(t *testing.T) {
	r, other := newRig(t), newPool(t)
	running := other.serve("--listen", "127.0.0.1:0")
	for phrase, flags := range map[string][]string{
		"too long":        {"--socket", r.path(strings.Repeat("s", 108))},
		"not a socket":    {"--socket", r.file("precious", nil)},
		"another server":  {"--socket", running.Socket},
		"own use":         {"--socket", r.path("pool/devices")},
		"another address": {"--listen", fmt.Sprint(running.Port)},
		"HOST:PORT":       {"--metrics", "127.0.0.1:99999"},
		"server-cert.pem": {"--tls-certificates", r.root},
		"device list":     {"--degraded"},
	} {
		r.fails(exitFailed, phrase, append([]string{"serve", "--run", "true"}, flags...)...)
		r.absent(r.dir)
	}
	other.fails(exitFailed, "already served", "serve", "--run", "true")
	other.ok("volume", "create", "vm", "--size", "1M")
	other.contains(other.tool("nbdinfo", "--size", running.TCPURI), "1048576")
	must(t, other.dial("vm").Flush())
}

func TestSignalsAndReadiness(t *testing.T) {
	r := newPool(t)
	r.ok("volume", "create", "vm", "--size", "8K")
	killed, _ := r.spawn("serve")
	must(t, killed.Process.Kill())

	r.env["NOTIFY_SOCKET"] = r.path("notify")
	manager, err := net.ListenPacket("unixgram", r.path("notify"))
	must(t, err)
	defer manager.Close()
	child, line := r.spawn("serve")
	if line != r.uri("")+"\n" {
		t.Errorf("serve printed %q", line)
	}
	data := noise(1, 8*kib)
	must(t, r.dial("").WriteAt(data, 0))
	must(t, child.Process.Signal(syscall.SIGTERM))
	must(t, child.Wait())
	for _, want := range []string{"READY=1", "STOPPING=1"} {
		message := make([]byte, 64)
		if n, _, err := manager.ReadFrom(message); err != nil || string(message[:n]) != want {
			t.Errorf("the service manager got %q, %v; want %q", message[:n], err, want)
		}
	}
	r.absent(r.path("pool/nbd.sock"))
	r.holds("vm", data)
}

func TestStoppingServerEndsALongCommand(t *testing.T) {
	r := newPool(t)
	s := r.serve()
	r.put("vm", noise(1, 8*mib))
	scrubbed := make(chan outcome, 1)
	go func() { scrubbed <- r.run("scrub", "--rate", "16K") }()
	for len(scrubbed) == 0 && len(decode[pool.Status](r, "status").Jobs) == 0 {
		continue
	}
	s.stop()
	r.expect(<-scrubbed, exitFailed, "the server stopped")
}

func TestMetrics(t *testing.T) {
	r := newPool(t)
	r.ok("volume", "create", "vm", "--size", "1M")
	get := func(url string) (int, string) {
		response, err := http.Get(url)
		must(t, err)
		defer response.Body.Close()
		body, err := io.ReadAll(response.Body)
		must(t, err)
		return response.StatusCode, string(body)
	}
	for profiling, want := range map[string]int{"": http.StatusNotFound, "1": http.StatusOK} {
		r.env["DEDUPVOL_PPROF"] = profiling
		s := r.serve("--metrics", "0")
		must(t, r.dial("").WriteAt(bytes.Repeat(noise(1, 4*kib), 2), 0))
		_, page := get(s.MetricsURL)
		r.contains(page, `dedupvol_nbd_request_duration_seconds_count{command="write"} 1`, `dedupvol_nbd_request_bytes_total{command="write"} 8192`,
			"dedupvol_blocks_written_total 2", `dedupvol_device_state{device="dev2",state="open"} 1`)
		manual := string(r.read("../../docs/monitoring.md"))
		for line := range strings.Lines(page) {
			if name, ok := strings.CutPrefix(line, "# TYPE dedupvol_"); ok && !strings.Contains(manual, "`"+strings.Fields(name)[0]+"`") {
				t.Errorf("docs/monitoring.md lacks %s", name)
			}
		}
		if status, _ := get(strings.TrimSuffix(s.MetricsURL, "metrics") + "debug/pprof/"); status != want {
			t.Errorf("with DEDUPVOL_PPROF=%s the profiles give %d", profiling, status)
		}
		s.stop()
	}
}

func TestDegraded(t *testing.T) {
	r := newPool(t)
	r.ok("device", "add", r.path("c"), "--size", "64M")
	data := noise(1, mib)
	r.put("vm", data)
	r.ok("migrate", "--from", "dev3")
	r.ok("device", "reopen", "dev3") // a pool opens without a device that stays drained
	list := r.read(r.path("pool/devices"))
	must(t, os.Rename(r.path("c"), r.path("gone")))
	if o := r.run("serve", "--run", "true"); o.status == exitDone || !strings.Contains(o.stderr, "--degraded") {
		t.Errorf("serving without dev3 gives %+v", o)
	}
	s := r.serve("--degraded")
	r.holds("vm", data)
	if !r.dial("vm").ReadOnly() || !bytes.Equal(r.read(r.path("pool/devices")), list) {
		t.Error("a degraded pool can be written, or has forgotten a device")
	}
	s.stop()
	must(t, os.Rename(r.path("gone"), r.path("c")))
}
