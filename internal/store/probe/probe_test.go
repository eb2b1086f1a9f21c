package probe

import (
	"math/rand/v2"
	"os"
	"os/exec"
	"strings"
	"testing"

	"dedupvol/internal/store/device"
)

const mib = 1 << 20

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func sparseFile(t *testing.T, size int64) string {
	t.Helper()
	path := t.TempDir() + "/disk"
	must(t, os.WriteFile(path, nil, 0o600))
	must(t, os.Truncate(path, size))
	return path
}

func mustOpen(t *testing.T, path string) device.Device {
	t.Helper()
	d, err := device.Open(path)
	must(t, err)
	t.Cleanup(func() { _ = d.Close() })
	return d
}

func expectProbe(t *testing.T, d device.Device, want string) {
	t.Helper()
	e, err := readEnds(d) // without blkid, which need not be installed
	if got := e.recognise(); err != nil || !strings.Contains(got, want) || (got == "") != (want == "") {
		t.Errorf("Look says %q, error %v; want %q", got, err, want)
	}
}

func TestLookKnowsWhatRealToolsMake(t *testing.T) {
	for _, c := range []struct{ want, script string }{
		{"an ext2 file", `mkfs.ext2 -q -N 64 "$0"`},
		{"an ext3 file", `mkfs.ext3 -q -N 64 "$0"`},
		{"an ext4 file", `mkfs.ext4 -q -N 64 "$0"`},
		{"XFS", `mkfs.xfs -q "$0"`},
		{"btrfs", `mkfs.btrfs -q "$0"`},
		{"a FAT", `mkfs.vfat -F 12 "$0" 2048`},
		{"a FAT", `mkfs.vfat -F 16 "$0"`},
		{"a FAT", `mkfs.vfat -F 32 "$0"`},
		{"NTFS", `mkntfs -q -F -Q "$0"`},
		{"ISO9660", `mkdir "$0.d" && genisoimage -quiet -o "$0" "$0.d"`},
		{"LUKS", `echo key | cryptsetup luksFormat -q --pbkdf pbkdf2 --pbkdf-force-iterations 1000 --luks2-keyslots-size 256k --offset 2048 "$0" -`},
		{"swap", `mkswap "$0"`},
		{"swap", `mkswap --pagesize 65536 "$0"`},
		{"MBR", `printf 'label: dos\n,\n' | sfdisk -q --no-reread --no-tell-kernel "$0"`},
		{"GPT", `printf 'label: gpt\n,\n' | sfdisk -q --no-reread --no-tell-kernel "$0"`},
		{"GPT", `echo 'label: gpt' | sfdisk -q --no-reread --no-tell-kernel "$0" && dd if=/dev/zero of="$0" bs=64k count=1 conv=notrunc`},
		{"qcow2", `qemu-img create -f qcow2 "$0" 1G`},
		{"VMDK", `qemu-img create -f vmdk "$0" 1G`},
		{"VHDX", `qemu-img create -f vhdx "$0" 16M`},
		{"VDI", `qemu-img create -f vdi "$0" 16M`},
		{"VHD image", `qemu-img create -f vpc "$0" 16M`},
		{"VHD image", `qemu-img create -f vpc -o subformat=fixed "$0" 16M`},
		{"QED", `qemu-img create -f qed "$0" 16M`},
		{"Parallels", `qemu-img create -f parallels "$0" 16M`},
		{"bcache", `make-bcache -B "$0"`},
		{"JFS", `mkfs.jfs -q "$0"`},
		{"NILFS2", `mkfs.nilfs2 -q "$0"`},
		{"UDF", `mkudffs "$0"`},
		{"EROFS", `mkdir "$0.d" && mkfs.erofs "$0" "$0.d"`},
		{"gzip", `echo text | gzip >"$0"`},
		{"xz", `echo text | xz >"$0"`},
		{"zstd", `echo text | zstd >"$0"`},
		{"tar archive", `tar -cf "$0" probe.go`},
	} {
		t.Run(c.want, func(t *testing.T) {
			t.Parallel()
			path := sparseFile(t, 320*mib)
			if out, err := exec.Command("sh", "-c", `PATH=$PATH:/usr/sbin:/sbin; `+c.script, path).CombinedOutput(); err != nil {
				t.Fatalf("%s: %v\n%s", c.script, err, out)
			}
			expectProbe(t, mustOpen(t, path), c.want)
		})
	}
}

// The tools for these formats need kernel drivers, so the marks are planted.
func TestLookKnowsMembersOfOtherPools(t *testing.T) {
	const size = 8*mib + 5*kib
	for _, c := range []struct {
		want, mark string
		off        int64
	}{
		{"LVM2", "LABELONE", 512},
		{"mdraid", "\xfc\x4e\x2b\xa9", 4 * kib},
		{"mdraid", "\xfc\x4e\x2b\xa9", 8*mib - 4*kib},
		{"mdraid", "\xfc\x4e\x2b\xa9", 8*mib - 64*kib},
		{"IMSM", "Intel Raid ISM Cfg Sig. ", size - kib},
		{"DDF", "\xde\x11\xde\x11", size - 512},
		{"ZFS", "\x0c\xb1\xba", 132 * kib},
		{"ZFS", "\x0c\xb1\xba", 8*mib - 257*kib},
		{"ZFS", "\x01\x01\x00\x00" + "\x00\x00\x00\x00\x00\x00\x00\x01" + "\x00\x00\x00\x24\x00\x00\x00\x20\x00\x00\x00\x07version", 16 * kib},
	} {
		d := mustOpen(t, sparseFile(t, size))
		must(t, d.WriteAt([]byte(c.mark), c.off))
		expectProbe(t, d, c.want)
	}
}

func TestLookFindsNothingInZeroesOrNoise(t *testing.T) {
	for _, size := range []int64{0, 1, 511, 1082, 70 * kib, 2 * mib} {
		d := mustOpen(t, sparseFile(t, size))
		expectProbe(t, d, "")
		noise := make([]byte, size)
		_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
		must(t, d.WriteAt(noise, 0))
		expectProbe(t, d, "")
	}
}

func TestLookTellsBlankFromUnknown(t *testing.T) {
	const size = 64 * mib
	for name, c := range map[string]struct {
		data  string
		off   int64
		blank bool
	}{
		"zeroes": {"\x00", 20 * mib, true}, "erased flash": {strings.Repeat("\xff", 8*mib), 0, true},
		"first byte": {"x", 0, false}, "last byte": {"x", size - 1, false}, "in the middle": {"x", 21*mib + 99*kib, false},
	} {
		path := sparseFile(t, size)
		d := mustOpen(t, path)
		must(t, d.WriteAt([]byte(c.data), c.off))
		if got, err := Look(path, d); err != nil || got != (Content{Blank: c.blank}) {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
}
