package attach

import (
	"fmt"
	"testing"

	"golang.org/x/sys/unix"
)

// bind mounts a device's node at a second path, as a container's runtime does.
func (m *machine) bind(name, point string) {
	var stat unix.Stat_t
	if err := unix.Stat(m.Dev, &stat); err != nil {
		m.Fatal(err)
	}
	m.write("mountinfo", fmt.Sprintf("7 1 4095:1 /nbd1 /only/a/file/of/that/name rw - ext4 /dev/x rw\n"+
		"8 1 %d:%d /%s %s rw - devtmpfs dev rw\n", unix.Major(stat.Dev), unix.Minor(stat.Dev), name, point))
}

func TestABoundNodeNeverShowsAnotherVolume(t *testing.T) {
	for how, end := range map[string]func(*machine, Attachment){
		"failed": func(m *machine, _ Attachment) {
			m.change(func() { delete(m.volumes, "1") })
			m.eventually("the device fails", func() bool { return m.connector("nbd0") == "" })
		},
		"detached by force": func(m *machine, a Attachment) {
			if _, err := m.ForceDetach(m.Context(), a, m); err != nil {
				m.Fatal(err)
			}
		},
	} {
		t.Run(how, func(t *testing.T) {
			m := newMachine(t)
			m.create("1", "first")
			m.create("2", "second")
			m.create("3", "third")
			first := m.attach("1")
			m.bind("nbd0", "/pod/disk")
			end(m, first)
			if second := m.attach("2"); second.Device != m.Dev+"/nbd1" {
				t.Errorf("the next volume got %s, and %s is still bound", second.Device, first.Device)
			}
			m.write("mountinfo", "")
			if third := m.attach("3"); third.Device != first.Device {
				t.Errorf("a volume got %s, though %s is free again", third.Device, first.Device)
			}
		})
	}
}

func TestDetachRefusesABoundNode(t *testing.T) {
	m := newMachine(t)
	m.create("1", "bound")
	m.create("2", "other")
	m.attach("1")
	m.attach("2")
	m.bind("nbd0", `/a\040pod/disk`)
	_, err := m.detach("bound")
	wantError(t, err, `"/a pod/disk"`, "--force")
	if _, err := m.detach("other"); err != nil || m.connector("nbd0") == "" {
		t.Errorf("detaching the other device gives %v, and leaves %v", err, m.List("/pool"))
	}
}
