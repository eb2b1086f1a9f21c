package backlog

import (
	"iter"

	"dedupvol/allocator"
	"dedupvol/snapshot"
)

// Family numbers a set of lines, from 1.
type Family uint32

// Block sums up the references to one stored block.
type Block struct {
	Address allocator.Address
	Length  uint16
	// Live says that some version sees the block. Shared says that several
	// do; if just one does, that is Only.
	Live, Shared bool
	Only         snapshot.Version
	// Records counts the retained records.
	Records int
	// Writes counts the records that some version sees. Each stands for one
	// write of the content, however many snapshots and clones inherit it.
	Writes int
	// Family is the one that all versions which see the block belong to, or 0.
	// Only BlocksByFamily sets it.
	Family Family
}

// Blocks yields each block that has retained records. It stops expanding at a block's
// second version, so its cost does not grow with snapshots and clones.
func (v *View) Blocks(e allocator.Extent) iter.Seq2[Block, error] { return v.BlocksByFamily(e, nil) }

// BlocksByFamily is Blocks, and also sets Block.Family for each block that only the
// lines of one family see. familyOf returns 0 for a line that belongs to none.
func (v *View) BlocksByFamily(e allocator.Extent, familyOf func(snapshot.Line) Family) iter.Seq2[Block, error] {
	return func(yield func(Block, error) bool) {
		var b Block
		seen := false
		note := func(o Owner) bool {
			version := snapshot.Version{Line: o.Line, CP: o.Versions[0]}
			if familyOf != nil && !b.Live {
				b.Family = familyOf(o.Line)
			} else if b.Family != 0 && b.Family != familyOf(o.Line) {
				b.Family = 0
			}
			b.Shared = b.Shared || len(o.Versions) > 1 || b.Live && version != b.Only
			b.Live, b.Only, seen = true, version, true
			return !b.Shared || b.Family != 0
		}
		more := true
		err := v.groups(SpanOf(e), func(group []Record) bool {
			if b.Records == 0 || group[0].Address != b.Address {
				if b.Records > 0 {
					more = yield(b, nil)
				}
				b = Block{Address: group[0].Address, Length: group[0].Length}
			}
			b.Records += len(group)
			for _, r := range group {
				if seen = false; r.From != 0 {
					v.inherit(group, r, note)
				}
				if seen {
					b.Writes++
				}
			}
			return more
		})
		if more && err != nil {
			yield(Block{}, err)
		} else if more && b.Records > 0 {
			yield(b, nil)
		}
	}
}
