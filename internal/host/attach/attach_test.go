package attach

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

func (m *machine) linkLeadsTo(link, name string) bool {
	target, _ := os.Readlink(filepath.Join(m.linksDir(), link))
	return target == "../"+name
}

func TestPrepareNamesAllThatIsMissing(t *testing.T) {
	m := newMachine(t)
	m.UID = 1000
	wantError(t, m.Prepare(t.Context()), "sudo", "modprobe nbd")
}

func TestAttachAndDetach(t *testing.T) {
	m := newMachine(t)
	m.write("sys/nbd0/pid", "999")
	m.write("dev/nbd0", "")
	m.write("sys/nbd1/nbd1p2/dev", "43:34\n")
	m.create("1", "vm")
	a := m.attach("1")
	if a.Device != m.Dev+"/nbd1" || a.Path != m.Dev+"/dedupvol/vm" || !m.linkLeadsTo("vm", "nbd1") || !m.linkLeadsTo("vm-part2", "nbd1p2") {
		t.Errorf("attached %+v, with the links %v", a, m.linksTo("nbd1"))
	}
	if got, found := m.Serving(43, 34); !found || got != a {
		t.Errorf("a partition of nbd1 serves %+v", got)
	}
	again, err := m.Attach(t.Context(), Request{Pool: "/pool", ID: "1", BlockBytes: 512}, m)
	if !errors.Is(err, ErrAttached) || again != a {
		t.Errorf("attaching again gives %+v, %v", again, err)
	}
	_, err = m.Find("/other", "vm", m.names)
	wantError(t, err, "not attached")

	m.change(func() { m.away = true })
	_, err = m.detach("vm")
	wantError(t, err, "dedupvol serve", "--force")
	if free, err := m.ForceDetach(t.Context(), a, m); !free || err != nil || len(m.linksTo("nbd1")) != 0 || len(m.List("/pool")) != 0 {
		t.Errorf("by force: %t, %v, with the links %v", free, err, m.linksTo("nbd1"))
	}
	if _, err := m.detach(m.Dev + "/nbd0"); err != nil || m.connector("nbd0") != "" {
		t.Errorf("detaching another program's device by its path: %v", err)
	}
}

func TestAttachChecksTheSizeThatItWasGiven(t *testing.T) {
	m := newMachine(t)
	m.volumes["1"] = &State{Name: "vm", SizeBytes: 4096 + 512}
	_, err := m.Attach(t.Context(), Request{Pool: "/pool", ID: "1", BlockBytes: 4096}, m)
	wantError(t, err, "would hide", "--size 8192")
}

func TestDetachGoesByIdentity(t *testing.T) {
	m := newMachine(t)
	m.create("1", "a")
	old := m.attach("1")
	// The keeper has not heard of the rename.
	m.change(func() { m.away, m.volumes["1"].Name = true, "b" })
	m.create("2", "a")
	_, err := m.Find("/pool", "a", m.names)
	wantError(t, err, "not attached")
	if got, err := m.Find("/pool", "b", m.names); err != nil || got.Device != old.Device {
		t.Errorf("b is %+v, %v", got, err)
	}

	m.change(func() { m.away = false })
	fresh := m.attach("2")
	m.eventually("the links follow", func() bool { return m.linkLeadsTo("a", "nbd1") && m.linkLeadsTo("b", "nbd0") })
	if got, err := m.detach("a"); err != nil || got.Device != fresh.Device || m.connector("nbd0") == "" {
		t.Errorf("detached %+v, %v", got, err)
	}
}

func TestAReplicaGoesByItsVolumesName(t *testing.T) {
	m := newMachine(t)
	m.create("1", "vm@old")
	m.create("2", "vm@new")
	attach := func(id string) (Attachment, error) {
		return m.Attach(t.Context(), Request{Pool: "/pool", ID: id, BlockBytes: 512, MaxPause: time.Minute, Replica: true}, m)
	}
	if a, err := attach("1"); err != nil || a.Path != m.Dev+"/dedupvol/vm" {
		t.Fatalf("attached %+v, %v", a, err)
	}
	_, err := attach("2")
	wantError(t, err, "attached already")
	m.change(func() { m.volumes["1"].Name = "renamed@old" })
	m.eventually("the link follows", func() bool { return m.linkLeadsTo("renamed", "nbd0") })
	if _, err := m.detach("renamed"); err != nil {
		t.Error(err)
	}
}

func TestADeviceThatWasReusedIsLeftAlone(t *testing.T) {
	m := newMachine(t)
	m.create("1", "vm")
	m.attach("1")
	r, _ := m.recorded("nbd0")
	m.write("sys/nbd0/backend", "another")
	m.eventually("the keeper ends", func() bool { return len(m.linksTo("nbd0")) == 0 && !m.hasKeeper(r) })
	_, err := m.detach("vm")
	wantError(t, err, "not attached")
	if m.connector("nbd0") == "" {
		t.Error("the other program's device was disconnected")
	}
}

func TestPathsOfTwoPoolsAndOfPartitionsDoNotCollide(t *testing.T) {
	m := newMachine(t)
	m.create("1", "vm")
	m.create("2", "vm")
	m.create("3", "vm-part1")
	m.attach("1")
	other, err := m.Attach(t.Context(), Request{Pool: "/other", ID: "2", BlockBytes: 512, MaxPause: time.Minute}, m)
	if err != nil || !m.linkLeadsTo("vm", "nbd0") || !m.linkLeadsTo(filepath.Base(other.Path), "nbd1") {
		t.Errorf("the other pool's volume is %+v, %v", other, err)
	}
	if path := m.attach("3").Path; !strings.Contains(path, "/vm-part1=") {
		t.Errorf("a volume that is named like a partition is %s", path)
	}
}

func TestKeeperResumesAndGrows(t *testing.T) {
	m := newMachine(t)
	m.create("1", "vm")
	m.create("2", "vm@s")
	m.attach("1")
	m.restart(func() { m.dropSockets = 2 })
	m.eventually("the kernel keeps a socket", m.isConnected)
	m.change(func() { m.volumes["1"].SizeBytes = 16384 })
	if err := m.AwaitSize(t.Context(), "/pool", "1", 16384, true); err != nil || m.sizeBytes("nbd0") != 16384 {
		t.Errorf("the device has %d bytes: %v", m.sizeBytes("nbd0"), err)
	}
	if _, err := m.detach("vm"); err != nil {
		t.Fatal(err)
	}

	m.attach("2")
	m.restart(func() { m.continuity = "second" })
	m.eventually("a snapshot resumes whatever was lost", m.isConnected)
}

func TestKeeperFailsADeviceThatCannotGoOn(t *testing.T) {
	for reason, alter := range map[string]func(*machine){
		"rolled back":     func(m *machine) { m.volumes = map[string]*State{"2": m.volumes["1"]} },
		"lost writes":     func(m *machine) { m.continuity = "second" },
		"shrunk":          func(m *machine) { m.volumes["1"].SizeBytes = 4096 },
		"qemu has begun":  func(m *machine) { m.volumes["1"].Rival = "qemu" },
		"server was away": func(m *machine) { m.away = true },
	} {
		t.Run(reason, func(t *testing.T) {
			m := newMachine(t)
			m.create("1", "vm")
			if _, err := m.Attach(t.Context(), Request{Pool: "/pool", ID: "1", BlockBytes: 512, MaxPause: 200 * time.Millisecond}, m); err != nil {
				t.Fatal(err)
			}
			m.restart(func() { alter(m) })
			m.eventually("the device fails", func() bool { return m.connector("nbd0") == "" && len(m.linksTo("nbd0")) == 0 })
			if got, err := m.detach("vm"); err != nil || !strings.Contains(got.Failure, reason) || len(m.List("/pool")) != 0 {
				t.Errorf("detached %+v, %v", got, err)
			}
		})
	}
}

func TestOnlyAValidNameReachesUdev(t *testing.T) {
	m := newMachine(t)
	m.write("run/udev/control", "")
	m.create("1", "vm")
	m.attach("1")
	for _, name := range []string{`a", RUN+="x`, "a\nb", "a b", "a$env{X}", "a%k", "../a", "..", "", "a@b@c", "a@"} {
		m.create("2", name)
		_, err := m.Attach(t.Context(), Request{Pool: "/pool", ID: "2", BlockBytes: 512, MaxPause: time.Minute}, m)
		wantError(t, err, "bad name")
	}
	m.change(func() { m.volumes["1"].Name = `renamed", RUN+="x` })
	m.eventually("the keeper has heard", func() bool { return !m.linkLeadsTo("vm", "nbd0") })
	if rule, err := os.ReadFile(m.Host.Run + "/udev/rules.d/61-dedupvol-nbd0.rules"); err == nil {
		t.Errorf("the rule is %s", rule)
	}
	got, err := m.detach("nbd0")
	if err != nil || !strings.Contains(got.Failure, "bad name") {
		t.Errorf("detached %+v, %v", got, err)
	}
}

func TestTheTokenIsInNothingThatOthersCanRead(t *testing.T) {
	m := newMachine(t)
	m.create("1", "vm")
	a := m.attach("1")
	m.restart(func() {})
	m.eventually("the device resumes", m.isConnected)
	var tokens []string
	m.change(func() { tokens = slices.Compact(slices.Clone(m.presented)) })
	if len(tokens) != 1 || m.DeviceOf(tokens[0]) != a.Device {
		t.Fatalf("the device presented %q", tokens)
	}
	_, secret, _ := strings.Cut(tokens[0], secretSeparator)
	paths, _ := filepath.Glob(m.recordsDir() + "/*")
	for _, path := range append(paths, m.SysBlock+"/nbd0/backend") {
		text, _ := os.ReadFile(path)
		info, _ := os.Stat(path)
		isPrivate := filepath.Dir(path) == m.recordsDir() && info.Mode()&0o077 == 0
		if strings.Contains(path, secret) || strings.Contains(string(text), secret) && !isPrivate {
			t.Errorf("%s gives the token away", path)
		}
	}
	if _, err := m.detach("vm"); err != nil {
		t.Fatal(err)
	}
	if left, _ := filepath.Glob(m.recordsDir() + "/*.secret"); len(left) > 0 {
		t.Errorf("left %q", left)
	}
}

func TestADeviceOfTheLastReleaseResumes(t *testing.T) {
	m := newMachine(t)
	m.create("1", "vm")
	for name, text := range map[string]string{
		"sys/nbd0/pid": "7", "sys/nbd0/backend": "dedupvol:OLDTOKEN", "sys/nbd0/size": "16", "dev/nbd0": "",
		"run/dedupvol-attached/nbd0": `{"device":"` + m.Dev + `/nbd0","export":"vm","pool":"/pool","id":"1","block_bytes":512,` +
			`"pid":"7","token":"OLDTOKEN","continuity":"first","max_pause_ns":120000000000}`,
	} {
		m.write(name, text)
	}
	if err := m.ReviveKeepers(t.Context(), "/pool"); err != nil {
		t.Fatal(err)
	}
	m.eventually("the device resumes", m.isConnected)
	m.change(func() {
		if m.presented[0] != "OLDTOKEN" || m.DeviceOf("OLDTOKEN") != m.Dev+"/nbd0" {
			t.Errorf("the device presented %q", m.presented)
		}
	})
}
