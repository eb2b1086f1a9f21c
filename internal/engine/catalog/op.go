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
	Create          Kind = iota + 1 // makes a volume of SizeBytes, with Serving and Note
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
	Follow                          // makes it a replica, or updates what it is Following and its Terms
	Promote                         // makes a replica writable in the term Identity, after a rollback if Snapshot is set
	RenameSnapshot                  // renames Snapshot to NewVolume
	SetServing                      // gives it Serving
	Undelete                        // shows a kept volume as NewVolume or, if that is empty, gives its content to its owner
	GiveUp                          // deletes a kept volume and its snapshots
	CloneVolume                     // makes NewVolume from its present content, with SizeBytes, Serving and Note
	SetNote                         // gives it Note
)

// Frees reports whether op deletes a version, which can leave blocks without an owner.
func (op *Op) Frees() bool {
	k := op.Kind
	return op.Keep || k == CloneVolume || k == Undelete || k == GiveUp || k == Discard || k == Delete || k == DeleteRecursive || k == DeleteSnapshot || k == Rollback || k == Promote && op.Snapshot != ""
}

// Makes reports whether an Op of this kind makes something that needs an Identity.
func (k Kind) Makes() bool {
	return k == Create || k == Stage || k == TakeSnapshot || k == Clone || k == CloneVolume || k == Promote || k == Undelete
}

// Op is one change.
type Op struct {
	Kind                        Kind
	Volume, Snapshot, NewVolume string
	SizeBytes                   int64
	Time                        time.Time
	// Identity is that of the volume, snapshot or term that the Op makes.
	Identity Identity
	Serving  Serving
	Note     Note
	// Keep says that what the Op destroys becomes a kept volume, which gets Identity if it is a new one.
	Keep bool

	// The rest is for replication. Following and Terms make a new volume a replica, and a
	// Point marks a snapshot as one that has arrived.
	Following Following
	Terms     History
	Point     Point
	Arrival
}

func (op *Op) fields(f *wire.Fields) {
	wire.Text(f, 1, &op.Identity)
	wire.Text(f, 2, &op.Following.Source)
	wire.Text(f, 3, &op.Following.Prefix)
	wire.Text(f, 4, &op.Following.SentName)
	wire.List(f, 5, (*[]Point)(&op.Terms), (*Point).Fields)
	wire.Text(f, 6, &op.Point.Term)
	wire.Int(f, 7, &op.Point.Sequence)
	wire.Time(f, 8, &op.Dated)
	wire.Flag(f, 9, &op.AppendOnly)
	wire.Flag(f, 10, &op.HeldBySource)
	op.Serving.fields(f, 11)
	wire.Time(f, 14, &op.Arrived)
	wire.Flag(f, 15, &op.Keep)
	wire.Text(f, 16, &op.Note)
	wire.Int(f, 17, &op.Serving.Class)
	wire.Int(f, 18, &op.Serving.QuotaBytes)
	// Unknown fields are not kept: an Op is replayed once, and never written again.
}

// Needs returns the feature that a build must have in order to replay op, or "".
func (op *Op) Needs() wire.Feature {
	if op.Following.Source != "" || op.Point.Sequence != 0 || op.Kind == Promote || op.Kind == RenameSnapshot {
		return wire.Replicas
	}
	if op.Keep || op.Kind == Undelete || op.Kind == GiveUp {
		return wire.KeptDeletions
	}
	if op.Kind == CloneVolume || op.Kind == SetNote || op.Note != "" {
		return wire.ManagedVolumes
	}
	if op.Kind == SetServing || op.Serving != (Serving{}) {
		return wire.RestrictedVolumes
	}
	return ""
}

// Encode writes the first six fields in the order of their declaration, and the rest tagged.
func (op Op) Encode(w *wire.Writer) {
	wire.Put(w, op.Kind)
	w.Text(op.Volume)
	w.Text(op.Snapshot)
	w.Text(op.NewVolume)
	wire.Put(w, op.SizeBytes)
	w.Time(op.Time)
	w.Fields(op.fields)
}

// DecodeOp reads what Encode wrote.
func DecodeOp(r *wire.Reader) Op {
	op := Op{Kind: wire.Get[Kind](r), Volume: r.Text(), Snapshot: r.Text(), NewVolume: r.Text(), SizeBytes: wire.Get[int64](r), Time: r.Time()}
	r.Fields(op.fields)
	return op
}
