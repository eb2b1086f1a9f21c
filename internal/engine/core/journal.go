package core

import (
	"encoding/binary"
	"errors"
	"fmt"

	"dedupvol/allocator"
	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/fault"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/segment"
	"dedupvol/internal/store/wire"
	"dedupvol/snapshot"
)

// A journal record is a kind and then, in uvarints:
//
//	remap     line | first block | per block: 0 for a hole, or else
//	          1 + block.LengthCode | zigzag(address - end of the block before) | checksum u32
//	catalog   Ops that take effect together
//	survivors per segment: address | Info
//	command   the fields of an entry in the history of commands
//
// In format 1 a block was 1 + zigzag(...) | block.LengthCode | checksum u32.
//
// A remap does not say what it replaced: replay looks that up, as the write did.
type recordKind uint8

const (
	remapKind recordKind = iota + 1
	catalogKind
	survivorsKind
	commandKind
)

func appendRemapRecord(out []byte, line snapshot.Line, first block.Offset, refs []block.Ref) []byte {
	out = binary.AppendUvarint(binary.AppendUvarint(append(out, byte(remapKind)), uint64(line)), uint64(first))
	var end allocator.Address
	for _, ref := range refs {
		if ref.IsHole() {
			out = append(out, 0)
			continue
		}
		out = binary.AppendVarint(binary.AppendUvarint(out, 1+block.LengthCode(ref.Length)), int64(ref.Address-end))
		out, end = binary.LittleEndian.AppendUint32(out, uint32(ref.Sum)), ref.End()
	}
	return out
}

// getRef reads one block of a remap, given the end of the one before.
func getRef(r *wire.Reader, end allocator.Address) block.Ref {
	first := wire.Get[uint64](r)
	if first == 0 {
		return block.Ref{}
	}
	code, step := first-1, wire.Get[uint64](r)
	if r.Format == wire.Format1 {
		code, step = step, code
	}
	r.Require(block.LengthOf(code) > 0)
	return block.Ref{Address: end + allocator.Address(step>>1^-(step&1)), Length: block.LengthOf(code), Sum: block.Checksum(r.Uint32())}
}

func catalogRecord(ops ...catalog.Op) []byte {
	w := wire.Writer{Data: []byte{byte(catalogKind)}}
	for _, op := range ops {
		op.Encode(&w)
	}
	return w.Data
}

func survivorsRecord(survivors []segment.Entered) []byte {
	w := wire.Writer{Data: []byte{byte(survivorsKind)}}
	for _, s := range survivors {
		wire.Put(&w, s.Segment)
		s.Encode(&w)
	}
	return w.Data
}

// replay redoes the journal after the last checkpoint. complete says that no
// answered write can be missing.
func (c *Core) replay(format wire.Format) (complete bool, err error) {
	r := replayer{core: c, format: format, ancestries: map[snapshot.Line]blockmap.Ancestry{}}
	to := segment.Replayer{Block: func(l segment.Location) { c.stores.Index.Insert(&l) }, Record: r.redo, TailID: c.lineage.TailID}
	if c.stores.Options.Tail != nil {
		to.Tail = c.stores.Options.Tail.Bytes()
	}
	complete, err = c.stores.Log.Replay(to)
	switch {
	case err == nil:
	case c.stores.Options.Degraded:
		c.journalLost = err
		c.stores.Logger.Warn("only snapshots can be served, since the volumes may lack flushed writes", "cause", err)
	case errors.Is(err, segment.ErrJournalMissing):
		return false, fault.Newf(fault.ErrIncomplete, "%w", err)
	case !errors.Is(err, segment.ErrJournalDamaged):
		return false, err
	case c.stores.Options.AcceptJournalLoss:
		c.stores.Logger.Warn("dropping the rest of the journal", "cause", err)
	default:
		return false, fmt.Errorf("%w; `dedupvol check --repair --accept-loss` opens the pool without the writes from there on", err)
	}
	return complete, nil
}

type replayer struct {
	core       *Core
	format     wire.Format // of the records
	ancestries map[snapshot.Line]blockmap.Ancestry
	old, refs  blockmap.Refs
}

func (p *replayer) redo(record []byte) error {
	switch r := p.format.NewReader(record); wire.Get[recordKind](r) {
	case remapKind:
		return p.redoRemap(r)
	case catalogKind:
		ops := []catalog.Op{catalog.DecodeOp(r)}
		for r.More() {
			ops = append(ops, catalog.DecodeOp(r))
		}
		apply, err := p.core.catalog.PrepareAll(ops)
		if err = errors.Join(r.Err(), err); err != nil {
			return err
		}
		return p.core.applied(ops, apply)
	case survivorsKind:
		return p.redoSurvivors(r)
	case commandKind:
		p.core.noteCommand()
		return p.core.stores.Commands.Decode(r)
	}
	return wire.ErrDamaged
}

func (p *replayer) redoSurvivors(r *wire.Reader) error {
	for r.More() {
		s := segment.Entered{Segment: wire.Get[allocator.Address](r)}
		if s.Decode(r); r.Err() != nil {
			return r.Err()
		}
		if err := p.core.stores.Log.Claim(s.Segment, s.Info); err != nil {
			return err
		}
		// The move never committed, so only later hits own anything here. The
		// rest are dead copies, which a rebuilt index must not list.
		s.Info.DroppedBytes, s.Info.Flags = s.Info.LiveBytes, s.Info.Flags|segment.Vacated
		p.core.stores.Segments.Enter(s)
	}
	return nil
}

func (p *replayer) redoRemap(r *wire.Reader) error {
	head := snapshot.Version{Line: wire.Get[snapshot.Line](r), CP: snapshot.Head}
	first, image, refs := wire.Get[block.Offset](r), p.core.catalog.Image(head), p.refs[:0]
	var end allocator.Address
	for r.More() && r.Require(int(first%blockmap.PageBlocks)+len(refs) < blockmap.PageBlocks) {
		ref := getRef(r, end)
		if !ref.IsHole() {
			end = ref.End()
		}
		refs = append(refs, ref)
	}
	if !r.Require(image != nil && first < catalog.MaxVolumeBytes/block.Size) {
		return r.Err()
	}
	if p.ancestries[head.Line] == nil {
		p.ancestries[head.Line] = p.core.catalog.Tree.Ancestry(head)
	}
	old := p.old[:len(refs)]
	if err := p.core.stores.Map.Read(p.ancestries[head.Line], first, old); err != nil {
		return err
	}
	page, _ := p.core.ledgerPage(image.Volume, first, new(space.LedgerLookup), true) // which then cannot fail
	p.core.charge(image.Volume, page, first, old, refs)
	p.core.remap(image, first, old, refs)
	return nil
}
