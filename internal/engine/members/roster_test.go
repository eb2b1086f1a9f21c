package members_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"dedupvol/internal/engine/members"
	"dedupvol/internal/pool"
	"dedupvol/internal/store/device/simdisk"
	"dedupvol/internal/store/label"
)

// newDisks returns the two disks of a new pool that keeps two copies.
func newDisks(t *testing.T, seed uint64) (a, b *simdisk.Disk) {
	machine := simdisk.NewMachine(seed)
	a, b = machine.NewDisk(32<<20), machine.NewDisk(32<<20)
	if err := pool.Create(offer(a, b), pool.Config{Copies: 2}); err != nil {
		t.Fatal(err)
	}
	return a, b
}

func offer(disks ...*simdisk.Disk) (offers []members.Offer) {
	for i, d := range disks {
		offers = append(offers, members.Offer{Path: fmt.Sprint("disk", i), Device: d.Open()})
	}
	return offers
}

// writeAlone returns a copy of a disk that has been written to without its partner.
func writeAlone(t *testing.T, d *simdisk.Disk) *simdisk.Disk {
	d = d.Copy()
	p, err := pool.Open(offer(d), pool.Options{})
	if err == nil {
		err = errors.Join(p.CreateVolume("v", 1<<20), p.Close())
	}
	if err != nil {
		t.Fatal(err)
	}
	return d
}

func TestWhichDevicesMakeARoster(t *testing.T) {
	a, b := newDisks(t, 1)
	foreign, _ := newDisks(t, 2)
	blank := simdisk.NewMachine(3).NewDisk(16 << 20)
	aAlone, bAlone := writeAlone(t, a), writeAlone(t, b)
	second, err := label.Read(b.Open())
	if err != nil {
		t.Fatal(err)
	}
	for name, c := range map[string]struct {
		offers      []members.Offer
		refusal     string
		secondIsOut bool
	}{
		"both":               {offers: offer(b, a)},
		"one and a blank":    {offers: offer(a, blank)},
		"one that went on":   {offers: offer(b, aAlone), secondIsOut: true},
		"only a blank":       {offers: offer(blank), refusal: "no device of a pool"},
		"two pools":          {offers: offer(a, foreign), refusal: "different pools"},
		"one and its copy":   {offers: offer(a, a.Copy()), refusal: "given twice"},
		"both went on alone": {offers: offer(aAlone, bAlone), refusal: "diverged"},
	} {
		r, err := members.NewRoster(c.offers, nil)
		if (err != nil) != (c.refusal != "") || err != nil && !strings.Contains(err.Error(), c.refusal) {
			t.Errorf("%s: %v, want %q", name, err, c.refusal)
		} else if err == nil && r.IsOut(second.Serial) != c.secondIsOut {
			t.Errorf("%s: the second device is out: %v", name, !c.secondIsOut)
		}
	}
}
