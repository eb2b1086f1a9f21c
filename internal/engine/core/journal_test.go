package core

import (
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"testing"

	"dedupvol/allocator"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/wire"
	"dedupvol/snapshot"
)

// remapped is the content of a remap record.
type remapped struct {
	line  snapshot.Line
	first block.Offset
	refs  []block.Ref
}

func readRemap(format wire.Format, record []byte) (remapped, error) {
	r := format.NewReader(record)
	r.Require(wire.Get[recordKind](r) == remapKind)
	m := remapped{line: wire.Get[snapshot.Line](r), first: wire.Get[block.Offset](r)}
	var end allocator.Address
	for r.More() && r.Err() == nil {
		ref := getRef(r, end)
		if m.refs = append(m.refs, ref); !ref.IsHole() {
			end = ref.End()
		}
	}
	return m, r.Err()
}

func expectRoundTrip(t *testing.T, want remapped) {
	t.Helper()
	got, err := readRemap(wire.Latest, appendRemapRecord(nil, want.line, want.first, want.refs))
	if err != nil || got.line != want.line || got.first != want.first || !slices.Equal(got.refs, want.refs) {
		t.Fatalf("read %v (%v), want %v", got, err, want)
	}
}

func TestRemapRecordsSurviveEveryAddressStep(t *testing.T) {
	const half = allocator.Address(1) << 63
	at := func(a allocator.Address) block.Ref { return block.Ref{Address: a, Length: block.Size, Sum: 0xfeedf00d} }
	low := at(allocator.At(1, mib))
	high := at(low.Address + half)
	for name, refs := range map[string][]block.Ref{
		"holes":                  {{}, {}},
		"neighbours over a hole": {low, {}, at(low.End())},
		"one block twice":        {low, low},
		"one stored byte":        {{Address: low.Address, Length: 1}},
		"2^63 from the start":    {at(half)},
		"2^63 up":                {low, at(low.End() + half), low},
		"2^63 down":              {high, at(high.End() - half), high},
		"one short of 2^63":      {low, at(low.End() + half - 1)},
		"one beyond 2^63":        {low, at(low.End() + half + 1)},
		"the last device":        {at(allocator.At(allocator.MaxDevice, mib)), low},
	} {
		t.Run(name, func(t *testing.T) { expectRoundTrip(t, remapped{7, 1 << 37, refs}) })
	}
}

func TestRandomRemapRecordsSurvive(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	for range 1000 {
		m := remapped{snapshot.Line(random.Uint32()), block.Offset(random.Uint64N(1 << 38)), make([]block.Ref, 1+random.IntN(64))}
		for i := range m.refs {
			if random.IntN(4) > 0 {
				device := allocator.DeviceID(1 + random.IntN(int(allocator.MaxDevice)))
				m.refs[i] = block.Ref{
					Address: allocator.At(device, random.Int64N(allocator.MaxDeviceBytes)>>random.IntN(50)),
					Length:  uint16(1 + random.IntN(block.Size)), Sum: block.Checksum(random.Uint32()),
				}
			}
		}
		expectRoundTrip(t, m)
	}
}

func TestRemapRecordsOfFormat1AreRead(t *testing.T) {
	want := []block.Ref{{}, {Address: allocator.At(1, mib), Length: 4000, Sum: 9}}
	record := binary.AppendUvarint([]byte{byte(remapKind), 3, 5, 0}, 1+2*uint64(want[1].Address))
	record = append(record, block.Size-4000, 9, 0, 0, 0)
	if got, err := readRemap(wire.Format1, record); err != nil || !slices.Equal(got.refs, want) {
		t.Errorf("read %v (%v), want %v", got.refs, err, want)
	}
}

func TestMalformedRemapRecordsAreRefused(t *testing.T) {
	whole := appendRemapRecord(nil, 1, 0, []block.Ref{{Address: allocator.At(1, mib), Length: 100}})
	for name, record := range map[string][]byte{
		"a short checksum":   whole[:len(whole)-1],
		"a block of no size": append(binary.AppendUvarint([]byte{byte(remapKind), 1, 0}, 1+block.Size), 2, 0, 0, 0, 0),
	} {
		if got, err := readRemap(wire.Latest, record); err == nil {
			t.Errorf("%s: read %v", name, got)
		}
	}
}
