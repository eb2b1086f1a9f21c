package pool

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/store/lsm"
	"dedupvol/snapshot"
)

// stamp stands for the last write to a block, and says whose that was.
type stamp struct {
	block  int
	author *author
}

// author is a volume through its renames and rollbacks.
type author struct {
	inherited *modelImage // what it was cloned from, or nil
}

// chargeBounds returns from the model alone the least and the most that a volume can be charged.
// They differ where content was written to a place that had held it before: the pool then may
// or may not have made an entry, depending on its checkpoints and its duplicates.
func (m model) chargeBounds(volume string) (least, most int64) {
	type placed struct {
		block   int
		content [blockSectors]token
	}
	self, writes, contents := m[volume].author, map[*stamp]bool{}, map[placed]bool{}
	for _, name := range m.family(volume) {
		for n, last := range m[name].stamps {
			content, mapped := m[name].content(n)
			if !mapped || last.author != self {
				continue
			}
			if writes[last] = true; self.inherited != nil {
				if old, _ := self.inherited.content(n); old == content {
					continue
				}
			}
			contents[placed{n, content}] = true
		}
	}
	return int64(len(contents)) * BlockSize, int64(len(writes)) * BlockSize
}

// naiveCharges reads every row of the block map, and resolves every block of every version by
// itself. It returns the charges of the volumes that are not kept, and the orphaned bytes.
func naiveCharges(p *Pool) (charges map[string]int64, orphaned int64, err error) {
	type row struct {
		line  snapshot.Line
		block uint64
		from  snapshot.CP
	}
	stored, view := map[row]bool{}, p.stores.MapTable.View()
	defer view.Release()
	cursor := view.Scan(lsm.Key{}, lsm.MaxKey)
	for cursor.Next() {
		r := &cursor.Record
		stored[row{snapshot.Line(r.Key[0]), r.Key[1], snapshot.CP(r.Key[2])}] = r.Value[1] != 0
	}
	inherited := map[snapshot.Version]snapshot.CP{}
	for _, l := range p.catalog().Lineages(func(*catalog.Volume) bool { return true }) {
		for _, v := range l.Versions {
			inherited[v] = l.Inherited
		}
	}
	payers := map[row]string{} // "" for an entry that is seen, and charged to nobody
	for version, since := range inherited {
		seen := map[uint64]row{}
		for _, ancestor := range slices.Backward(p.catalog().Tree.Ancestry(version)) {
			for r := range stored {
				if last := seen[r.block]; r.line == ancestor.Line && r.from <= ancestor.CP && (last.line != r.line || last.from < r.from) {
					seen[r.block] = r
				}
			}
		}
		for _, r := range seen {
			if stored[r] && r.from > since {
				payers[r] = p.catalog().Image(version).Volume.Name
			} else if stored[r] {
				payers[r] += ""
			}
		}
	}
	charges = map[string]int64{}
	for _, payer := range payers {
		charges[payer] += BlockSize
	}
	return charges, charges[""], cursor.Close()
}

// verifyCharges wants every charge to lie within the model's bounds. If exactly is set it takes
// a checkpoint, and also wants the charges and the orphaned bytes to equal a naive count.
func (s *sim) verifyCharges(exactly bool) {
	p, ctx := s.pool, context.Background()
	s.logf("verify the charges")
	if s.troubled || !s.succeeded(p.core.SettleCharges(ctx)) || s.hasHiddenTail() && !exactly {
		return
	}
	bounded := !s.hasHiddenTail()
	for _, v := range p.Volumes() {
		least, most := s.model.chargeBounds(v.Name)
		if !s.stopped() && (!v.ChargeCurrent || bounded && (v.ChargedBytes < least || v.ChargedBytes > most)) {
			s.failf("%s is charged %d bytes, current %v; want %d to %d", v.Name, v.ChargedBytes, v.ChargeCurrent, least, most)
		}
		if least == most && least > 0 && v.Snapshots > 0 {
			s.stats.exactCharges++
		}
	}
	if !exactly || s.stopped() || !s.succeeded(p.core.CountOrphans(ctx)) || !s.succeeded(p.core.CatchUp()) {
		return
	}
	charges, orphaned, err := naiveCharges(p)
	if !s.succeeded(err) {
		return
	}
	for _, v := range p.Volumes() {
		if v.ChargedBytes != charges[v.Name] {
			s.failf("%s is charged %d bytes, and the map has %d", v.Name, v.ChargedBytes, charges[v.Name])
		}
	}
	if status := p.Status(); status.OrphanedBytes != orphaned || !status.ChargesCurrent {
		s.failf("the status has %+v; want %d orphaned bytes", status.Quotas, orphaned)
	} else if orphaned > 0 {
		s.stats.orphans++
	}
}

// meetQuota gives a volume a quota near its charge, and has a client write, trim and delete
// snapshots there. It then lifts the quota or cuts the power, so the other steps never meet one.
func (s *sim) meetQuota() {
	volume := pick(s, s.model.volumes())
	v, _ := s.pool.catalog().Volume(volume) // the model has it
	quota := max(1, v.Charge.Blocks()+s.random.Int64N(30)-5) * BlockSize
	if !s.setServing(volume, Serving{QuotaBytes: quota}) {
		return
	}
	for i := 0; i < 8 && !s.stopped(); i++ {
		switch family := s.model.family(volume); {
		case len(family) > 1 && s.chance(4):
			s.deleteSnapshot(volume, strings.TrimPrefix(pick(s, family[1:]), volume+"@"))
		case len(s.model) < simMaxImages && s.chance(4):
			s.snapshot(volume, s.name("s"))
		default:
			s.writeUnderQuota(v, quota)
		}
	}
	if s.stopped() || s.chance(6) {
		s.machine.Cut()
	} else {
		s.setServing(volume, Serving{})
	}
}

func (s *sim) writeUnderQuota(v *catalog.Volume, quota int64) {
	image := s.model[v.Name]
	first := simFirstSector + s.random.IntN((len(image.sectors)-simFirstSector)/blockSectors)*blockSectors
	n := min(1+s.random.IntN(12), (len(image.sectors)-first)/blockSectors) * blockSectors
	tokens, trims, before := s.tokens(first, n), s.chance(4), v.Charge.Bytes()
	if trims {
		clear(tokens)
	}
	s.logf("write %s %d+%d under a quota of %d, with %d charged", v.Name, first, n, quota, before)
	image.write(first, tokens)
	err := s.pool.withDisks([]string{v.Name}, func(d []*Disk) (err error) {
		if data, off := render(tokens), int64(first)*sectorBytes; !s.tryWrite(d[0], data, off) {
			_, err = d[0].WriteAt(data, off)
		}
		return err
	})
	charged, overQuota := v.Charge.Bytes(), errors.Is(err, ErrNoSpace) && strings.Contains(fmt.Sprint(err), "quota")
	switch {
	case s.troubled || s.machine.Down():
	case charged > max(quota, before):
		s.failf("%s has gone from %d to %d bytes, with a quota of %d", v.Name, before, charged, quota)
	case overQuota && (trims || !v.Charge.Settled() || charged+int64(n)*sectorBytes <= quota):
		s.failf("%s was refused with %d of %d bytes charged: %v", v.Name, charged, quota, err)
	case overQuota:
		s.stats.quotaRefusals++
	}
	if s.succeeded(err, ErrNoSpace) {
		s.model.answered()
	} else if !s.stopped() {
		s.compareImage(v.Name, first, n, true)
	}
}
