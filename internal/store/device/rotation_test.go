package device

import (
	"os"
	"path/filepath"
	"testing"
)

func TestOnlyRealDisksRotate(t *testing.T) {
	sys := t.TempDir()
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	type attributes map[string]string
	const flag = "queue/rotational"
	devices := []struct {
		name  string
		has   attributes
		under []string
		want  bool
	}{
		{"sda", attributes{flag: "1", "device/vendor": "ATA     ", "device/model": "ST8000NM000A"}, nil, true},
		{"sda/sda1", attributes{"partition": "1"}, nil, true},
		{"sdb", attributes{flag: "0", "device/vendor": "ATA     ", "device/model": "Samsung SSD 870"}, nil, false},
		{"sdc", attributes{flag: "1", "device/vendor": "QEMU    ", "device/model": "QEMU HARDDISK"}, nil, false},
		{"sdd", attributes{flag: "1", "device/vendor": "ATA     ", "device/model": "VBOX HARDDISK"}, nil, false},
		{"vda", attributes{flag: "1", "device/vendor": "0x1af4"}, nil, false},
		{"vda/vda1", attributes{"partition": "1"}, nil, false},
		{"loop0", attributes{flag: "1"}, nil, false},
		{"nbd0", attributes{flag: "1"}, nil, true},
		{"nbd1", attributes{flag: "0"}, nil, false},
		{"dm-0", attributes{flag: "1"}, []string{"sdb", "sda/sda1"}, true},
		{"dm-1", attributes{flag: "1"}, []string{"vda/vda1"}, false},
		{"unknown", nil, nil, false},
	}
	for _, d := range devices {
		for name, value := range d.has {
			path := filepath.Join(sys, d.name, name)
			must(os.MkdirAll(filepath.Dir(path), 0o700))
			must(os.WriteFile(path, []byte(value+"\n"), 0o600))
		}
		for _, name := range d.under {
			must(os.MkdirAll(filepath.Join(sys, d.name, "slaves"), 0o700))
			must(os.Symlink(filepath.Join(sys, name), filepath.Join(sys, d.name, "slaves", filepath.Base(name))))
		}
		if got := rotates(filepath.Join(sys, d.name)); got != d.want {
			t.Errorf("%s rotates: %v; want %v", d.name, got, d.want)
		}
	}
}
