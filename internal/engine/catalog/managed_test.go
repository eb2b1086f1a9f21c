package catalog

import (
	"errors"
	"reflect"
	"strings"
	"testing"
	"time"

	"dedupvol/internal/fault"
	"dedupvol/internal/store/wire"
)

func TestEveryFieldOfAnOpSurvivesTheJournal(t *testing.T) {
	instant := time.Unix(7, 0).UTC()
	for _, op := range []Op{{Keep: true}, {Arrival: Arrival{Arrived: instant}}, {Note: "n"}, {Keep: true, Arrival: Arrival{Arrived: instant}, Note: "n"}} {
		op.Kind, op.Time = TakeSnapshot, instant
		var w wire.Writer
		op.Encode(&w)
		if got := DecodeOp(wire.NewReader(w.Data)); !reflect.DeepEqual(got, op) {
			t.Errorf("wrote %+v, and read %+v", op, got)
		}
	}
}

func TestAVolumeIsClonedInOneStep(t *testing.T) {
	c := after(t, Op{Kind: Create, Volume: "v", SizeBytes: 100, Note: "first"},
		Op{Kind: CloneVolume, Volume: "v", NewVolume: "c", SizeBytes: 200, Note: "second", Serving: Serving{ReadOnly: true}},
		on(TakeSnapshot, "c@s"), Op{Kind: Clone, Volume: "c", Snapshot: "s", NewVolume: "plain"})
	c, err := Decode(wire.NewReader(c.Encode()), c.Tree)
	if err != nil {
		t.Fatal(err)
	}
	v, clone := c.volumes["v"], c.volumes["c"]
	if origin, _ := c.Tree.Origin(clone.Version.Line); origin.Line != v.Version.Line || len(v.Snapshots) > 0 || v.Note != "first" || v.WriteProtected() {
		t.Errorf("the source is %+v, and the clone's origin %v", v, origin)
	}
	if clone.SizeBytes != 200 || clone.Note != "second" || !clone.WriteProtected() || c.volumes["plain"].Note != "" {
		t.Errorf("the clone is %+v, and its own clone %+v", clone, c.volumes["plain"])
	}
}

func TestClonesAndNotesThatAreRefused(t *testing.T) {
	c := after(t, Op{Kind: Create, Volume: "v", SizeBytes: 200}, Op{Kind: Resize, Volume: "v", SizeBytes: 100})
	long := Note(strings.Repeat("x", MaxNoteBytes+1))
	for _, refused := range []struct {
		op   Op
		want error
	}{
		{Op{Kind: CloneVolume, Volume: "v", NewVolume: "c", SizeBytes: 99}, fault.ErrInvalid},
		{Op{Kind: CloneVolume, Volume: "v", NewVolume: "c", SizeBytes: 101}, fault.ErrBusy},
		{Op{Kind: CloneVolume, Volume: "v", NewVolume: "v", SizeBytes: 100}, fault.ErrExists},
		{Op{Kind: CloneVolume, Volume: "x", NewVolume: "c", SizeBytes: 100}, fault.ErrNotFound},
		{Op{Kind: CloneVolume, Volume: "v", NewVolume: "c", SizeBytes: 100, Note: long}, fault.ErrInvalid},
		{Op{Kind: Create, Volume: "c", SizeBytes: 100, Note: long}, fault.ErrInvalid},
		{Op{Kind: SetNote, Volume: "v", Note: long}, fault.ErrInvalid},
	} {
		if err := c.do(refused.op); !errors.Is(err, refused.want) || len(c.Images()) != 1 {
			t.Errorf("%+v gives %v and %d images; want %v", refused.op, err, len(c.Images()), refused.want)
		}
	}
}
