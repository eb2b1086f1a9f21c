package main

import (
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/container-storage-interface/spec/lib/go/csi"

	"dedupvol/csi/internal/rig"
)

func TestMain(m *testing.M) { rig.Main(m, rig.ServerVariable, rig.DriverVariable) }

func TestCommandLines(t *testing.T) {
	t.Setenv("CSI_ENDPOINT", "")
	dir := rig.Dir(t, "")
	notes := filepath.Join(dir, "notes")
	rig.Must(t, os.WriteFile(notes, []byte("mine"), 0o600))
	good := "--endpoint unix://" + dir + "/csi.sock --pool " + dir + " --node-id n "
	for _, c := range []struct {
		line   string
		status int
		words  string
	}{
		{"--help", 0, "--node-id NAME"},
		{"--version", 0, "dedupvol-csi devel"},
		{"--node-id n", exitUsage, "is not unix:///PATH"},
		{good + "--endpoint unix://csi.sock", exitUsage, "is not unix:///PATH"},
		{good + "--endpoint unix:///" + strings.Repeat("x", maxSocketBytes), exitUsage, "a socket's may have"},
		{good + "--node-id=", exitUsage, "--node-id"},
		{good + "--pool=", exitUsage, "--pool"},
		{good + "--max-pause 0", exitUsage, "between a second and a day"},
		{good + "--log-level loud", exitUsage, "loud"},
		{good + "--colour", exitUsage, "colour"},
		{"--pool " + dir + " --adopt csi-v", exitFailed, "no dedupvol server answers"},
		{good + "--adopt=", exitUsage, "name the volume"},
		{good + "extra", exitUsage, `"extra" is no flag`},
		{good + "--endpoint unix://" + notes, exitFailed, "already in use"},
	} {
		var output strings.Builder
		if status := run(t.Context(), strings.Fields(c.line), &output, &output); status != c.status || !strings.Contains(output.String(), c.words) {
			t.Errorf("%q gives status %d and %q; want %d and %q", c.line, status, &output, c.status, c.words)
		}
	}
	if text, err := os.ReadFile(notes); string(text) != "mine" {
		t.Errorf("a file at the endpoint now holds %q (%v)", text, err)
	}
}

func TestADriverFollowsAKilledOneAndNoOther(t *testing.T) {
	dir := rig.Dir(t, "")
	deep := filepath.Join(dir, strings.Repeat("d", 120)) // too long for a socket's address
	rig.Must(t, os.Mkdir(deep, 0o700))
	pool, socket := rig.PoolAt(t, deep), filepath.Join(dir, "plugin", "csi.sock")
	pool.Run("pool", "create", dir+"/device", "--size", "1G")
	first := rig.Start(t, pool.DriverCommand(socket))
	first.AwaitSocket(socket)
	if info, err := os.Stat(socket); err != nil || info.Mode() != fs.ModeSocket|0o600 {
		t.Errorf("the socket is %v (%v)", info, err)
	}
	for words, flags := range map[string][]string{"another driver": nil, "another program listens": {"--state-dir", dir + "/other"}} {
		if output, err := pool.DriverCommand(socket, flags...).CombinedOutput(); err == nil || !strings.Contains(string(output), words) {
			t.Errorf("a second driver says %q (%v); want %q", output, err, words)
		}
	}
	first.Stop(syscall.SIGKILL)
	second := rig.Start(t, pool.DriverCommand(socket))
	client := rig.Dial(t, socket)
	isReady := func() bool {
		probe, err := client.Probe(t.Context(), &csi.ProbeRequest{})
		rig.Must(t, err)
		return probe.GetReady().GetValue()
	}
	if isReady() {
		t.Error("the driver is ready without a server")
	}
	pool.Serve("--socket", dir+"/nbd.sock")
	if !isReady() {
		t.Error("the driver is not ready with a server")
	}
	pool.Run("volume", "create", "csi-v", "--size", "1G")
	id := rig.Run(t, os.Getenv(rig.DriverVariable), "--pool", pool.Dir, "--adopt", "csi-v")
	rig.Must(t, rig.ErrorOf(client.ControllerGetVolume(t.Context(), &csi.ControllerGetVolumeRequest{VolumeId: strings.TrimSpace(id)})))
	if status := second.Stop(syscall.SIGTERM); status != 0 {
		t.Errorf("SIGTERM gives the status %d", status)
	}
}
