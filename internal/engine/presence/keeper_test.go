package presence_test

import (
	"errors"
	"slices"
	"strconv"
	"testing"
	"time"

	"dedupvol/allocator"
	"dedupvol/internal/engine/core"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/members"
	"dedupvol/internal/engine/presence"
	"dedupvol/internal/engine/stores"
	"dedupvol/internal/fault"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/device/simdisk"
	"dedupvol/internal/store/media"
	"dedupvol/internal/store/parallel"
)

// inTurn keeps one disk's delay on the machine's clock from being charged to the other.
type inTurn struct{ jobs.Command }

func (inTurn) Each(n, limit int, do func(int) error) error {
	return parallel.InTurn{}.Each(n, limit, do)
}

// mirror is a pool of two copies on two disks, whose paths are "0" and "1".
type mirror struct {
	*presence.Keeper
	core    *core.Core
	machine *simdisk.Machine
	disks   []*simdisk.Disk
}

func newMirror(t *testing.T) *mirror {
	m := &mirror{machine: simdisk.NewMachine(1)}
	var offers []members.Offer
	for i := range 2 {
		m.disks = append(m.disks, m.machine.NewDisk(64<<20))
		offers = append(offers, members.Offer{Path: strconv.Itoa(i), Device: m.disks[i].Open()})
	}
	created := stores.Create(offers, stores.Config{Copies: 2})
	s, opening, err := stores.Open(offers, stores.Options{Tuning: stores.Tuning{Clock: m.machine, Executor: inTurn{}}})
	if err = errors.Join(created, err); err == nil {
		m.core, err = core.New(s, opening)
	}
	if err != nil {
		t.Fatal(err)
	}
	m.Keeper = &presence.Keeper{Core: m.core, Pool: s, Media: s.Media, Members: s.Members, Space: s.Space, Log: s.Log, Accounts: s.Accounts, Jobs: s.Jobs, Logger: s.Logger}
	m.Reopen = func(path string) (device.Device, error) {
		i, err := strconv.Atoi(path)
		return m.disks[i].Open(), err
	}
	t.Cleanup(m.core.Abandon)
	return m
}

func TestOnlyTheDeviceThatWasLostIsTakenBack(t *testing.T) {
	m := newMirror(t)
	m.disks[1].Die()
	if err := m.core.Checkpoint(); err != nil || m.Media.State(2) != media.Absent {
		t.Fatalf("the pool did not go on without dev2: %v", err)
	}
	job := m.Jobs.Begin(t.Context(), jobs.Unlisted, jobs.Ordinary, nil)
	defer job.End()
	m.disks = append(m.disks, m.machine.NewDisk(64<<20))
	for _, path := range []string{"", "2"} { // it is still dead, and the other disk is blank
		if err := m.OnlineDevice(job, "dev2", path); !errors.Is(err, fault.ErrIncomplete) {
			t.Errorf("from %q: %v", path, err)
		}
	}
	m.disks[1].Revive()
	if err := m.LookForDevices(job); err != nil || m.Media.State(2) != media.Behind || m.Members.HasAbsences() || len(m.Space.Spread().Absent) > 0 {
		t.Errorf("dev2 is in state %d: %v", m.Media.State(2), err)
	}
}

func TestASlowDeviceIsAvoidedUntilItsSpeedIsAccepted(t *testing.T) {
	m := newMirror(t)
	m.disks[0].SetDelay(2 * time.Second)
	for _, want := range [][]allocator.DeviceID{{1}, nil} {
		err := errors.Join(m.core.Checkpoint(), m.core.Checkpoint(), m.HealthWatch()(t.Context(), true))
		if slow := m.Space.Spread().Slow; errors.Join(err, m.ClearErrors([]string{"dev1"})) != nil || !slices.Equal(slow, want) {
			t.Errorf("%v are slow; want %v (%v)", slow, want, err)
		}
	}
}
