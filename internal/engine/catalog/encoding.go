package catalog

import (
	"fmt"
	"slices"

	"dedupvol/internal/store/wire"
	"dedupvol/snapshot"
)

// Encode returns the volumes for the manifest, which stores the tree apart.
//
//	volume count; per volume: image, staged, exclusive, shrinks, used bytes, fragmentation, fields, snapshot count, image...
//	image  name, line, consistency point, size, mapped blocks, exclusive bytes, creation in Unix nanoseconds, held, overhang, fields
//
// Format 1 lacks exclusive, shrinks, used bytes, fragmentation, held and overhang.
func (c *Catalog) Encode() []byte {
	const usualImageBytes = 96 // writers wait meanwhile, so the buffer should not have to grow
	w := wire.Writer{Data: make([]byte, 0, usualImageBytes*len(c.images))}
	wire.Put(&w, len(c.volumes))
	for _, v := range slices.Concat(c.Volumes(false), c.Volumes(true), c.kept) {
		v.encode(&w)
		w.Bool(v.Staged)
		w.Bool(v.Exclusive)
		wire.Put(&w, v.Shrinks, v.UsedBytes, int64(v.Fragmentation))
		w.Fields(v.fields)
		wire.Put(&w, len(v.Snapshots))
		for _, s := range v.Snapshots {
			s.encode(&w)
		}
	}
	return w.Data
}

func (v *Volume) fields(f *wire.Fields) {
	wire.List(f, 1, (*[]Point)(&v.Terms), (*Point).Fields)
	wire.Text(f, 2, &v.Following.Source)
	wire.Text(f, 3, &v.Following.Prefix)
	wire.Text(f, 4, &v.Following.SentName)
	v.Serving.fields(f, 5)
	v.Loss.fields(f, 8)
	wire.Text(f, 12, &v.Note)
	wire.Int(f, 13, &v.Serving.Class)
	wire.Int(f, 14, &v.Serving.QuotaBytes)
	v.Charge.fields(f, 15)
	v.unknown.Keep(f)
}

func (i *Image) fields(f *wire.Fields) {
	wire.Text(f, 1, &i.Identity)
	wire.Text(f, 2, &i.Point.Term)
	wire.Int(f, 3, &i.Point.Sequence)
	wire.Time(f, 4, &i.Dated)
	wire.Flag(f, 5, &i.AppendOnly)
	wire.Flag(f, 6, &i.HeldBySource)
	wire.Time(f, 7, &i.Arrived)
	i.unknown.Keep(f)
}

// Features returns those that a build needs in order to treat the volumes rightly. They may repeat.
func (c *Catalog) Features() (features []wire.Feature) {
	for _, v := range c.volumes {
		if v.IsKept() {
			features = append(features, wire.KeptDeletions)
		}
		if v.IsReplica() {
			features = append(features, wire.Replicas)
		}
		if v.Serving != (Serving{}) {
			features = append(features, wire.RestrictedVolumes)
		}
	}
	return features
}

func (i *Image) encode(w *wire.Writer) {
	w.Text(i.Name)
	wire.Put(w, int64(i.Version.Line), int64(i.Version.CP), i.SizeBytes, i.mappedBlocks, i.ExclusiveBytes)
	w.Time(i.Created)
	w.Bool(i.Held)
	w.Bool(i.Overhang)
	w.Fields(i.fields)
}

// Decode reads what Encode returned, over the tree of the same instant.
func Decode(r *wire.Reader, tree *snapshot.Tree) (*Catalog, error) {
	c := New()
	c.Tree = tree
	image := func(isSnapshot bool) Image {
		i := Image{
			Name: r.Text(), Version: snapshot.Version{Line: wire.Get[snapshot.Line](r), CP: wire.Get[snapshot.CP](r)},
			SizeBytes: wire.Get[int64](r), mappedBlocks: wire.Get[int64](r), ExclusiveBytes: wire.Get[int64](r), Created: r.Time(),
		}
		if i.Overhang = true; r.Format >= wire.Format2 {
			i.Held, i.Overhang = r.Bool(), r.Bool()
		}
		r.Fields(i.fields)
		r.Require(tree.Exists(i.Version) && c.images[i.Version] == nil && i.IsSnapshot() == isSnapshot && CheckSize(i.SizeBytes) == nil)
		return i
	}
	for n := r.Count(); n > 0 && r.Err() == nil; n-- {
		v := c.addVolume(image(false), r.Bool())
		if r.Format >= wire.Format2 {
			v.Exclusive, v.Shrinks, v.UsedBytes, v.Fragmentation = r.Bool(), wire.Get[int64](r), wire.Get[int64](r), wire.Get[Percent](r)
		}
		r.Fields(v.fields)
		if v.noteProtection(); v.IsKept() {
			c.kept = append(c.kept, v)
		}
		for n := r.Count(); n > 0 && r.Err() == nil; n-- {
			s := image(true)
			c.addSnapshot(v, &s)
		}
	}
	if err := r.Err(); err != nil {
		return nil, fmt.Errorf("the list of volumes is %w", err)
	}
	c.inferInheritance()
	return c, nil
}
