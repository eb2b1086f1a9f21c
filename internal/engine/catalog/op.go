package catalog

import (
	"time"

	"dedupvol/internal/store/wire"
)

// Kind says what an Op does. The values are part of the format.
type Kind uint8

// The kinds. Each acts on the volume that Op.Volume names, and the comments name
// the other fields of Op that it uses.
const (
	Create          Kind = iota + 1 // makes a volume of SizeBytes
	Stage                           // is Create, but the volume stays hidden
	Publish                         // shows a staged volume, and gives it SizeBytes
	Discard                         // deletes a staged volume
	Delete                          // deletes a volume that has no snapshots
	DeleteRecursive                 // deletes a volume and its snapshots
	Rename                          // renames it to NewVolume
	Resize                          // gives it SizeBytes
	TakeSnapshot                    // takes a snapshot called Snapshot
	DeleteSnapshot                  // deletes Snapshot
	Rollback                        // gives it the content of Snapshot
	Clone                           // makes NewVolume from Snapshot
	Hold                            // protects Snapshot from deletion
	Release                         // ends the hold on Snapshot
	MakeExclusive                   // allows one writing client at a time
	MakeShared                      // allows several writing clients
	EndShrink                       // says that nothing is left beyond the volume's end
)

// Frees reports whether an Op of this kind can leave blocks without an owner.
func (k Kind) Frees() bool {
	return k == Discard || k == Delete || k == DeleteRecursive || k == DeleteSnapshot || k == Rollback
}

// Op is one change.
type Op struct {
	Kind                        Kind
	Volume, Snapshot, NewVolume string
	SizeBytes                   int64
	Time                        time.Time
}

// Encode writes the fields in the order of their declaration, and then tagged fields, of
// which there are none so far.
func (op Op) Encode(w *wire.Writer) {
	wire.Put(w, op.Kind)
	w.Text(op.Volume)
	w.Text(op.Snapshot)
	w.Text(op.NewVolume)
	wire.Put(w, op.SizeBytes)
	w.Time(op.Time)
	w.Fields(new(wire.Unknown).Keep)
}

// DecodeOp reads what Encode wrote.
func DecodeOp(r *wire.Reader) Op {
	op := Op{Kind: wire.Get[Kind](r), Volume: r.Text(), Snapshot: r.Text(), NewVolume: r.Text(), SizeBytes: wire.Get[int64](r), Time: r.Time()}
	r.Fields(new(wire.Unknown).Keep) // an Op is replayed once, and never written again
	return op
}
