package core

import (
	"time"

	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/store/block"
)

// VolumeInfo describes a volume.
type VolumeInfo struct {
	ID              string `json:"id"` // see Disk.ID
	Name            string `json:"name"`
	SizeBytes       int64  `json:"size_bytes"`
	ReferencedBytes int64  `json:"referenced_bytes"`
	// ExclusiveBytes is what deleting it alone would free. It may lag.
	ExclusiveBytes int64 `json:"exclusive_bytes"`
	// UsedBytes is what deleting it with its snapshots would free. It may lag.
	UsedBytes int64 `json:"used_bytes"`
	// FragmentationPercent is the share of its blocks that do not lie just after
	// the one before. It comes from a sample, and may lag.
	FragmentationPercent int       `json:"fragmentation_percent"`
	Exclusive            bool      `json:"exclusive"`
	Snapshots            int       `json:"snapshots"`
	Clients              int       `json:"clients"`
	Origin               string    `json:"origin"`
	Created              time.Time `json:"created"`
}

// SnapshotInfo describes a snapshot, with figures as in VolumeInfo.
type SnapshotInfo struct {
	ID              string    `json:"id"`
	Volume          string    `json:"volume"`
	Name            string    `json:"name"`
	SizeBytes       int64     `json:"size_bytes"`
	ReferencedBytes int64     `json:"referenced_bytes"`
	ExclusiveBytes  int64     `json:"exclusive_bytes"`
	Held            bool      `json:"held"`
	Clients         int       `json:"clients"`
	Created         time.Time `json:"created"`
}

func (c *Core) snapshotInfo(s *catalog.Image) SnapshotInfo {
	return SnapshotInfo{c.id(s.Version, 0), s.Volume.Name, s.Name, s.SizeBytes, s.MappedBlocks() * block.Size, s.ExclusiveBytes, s.Held, s.Clients, s.Created}
}

// Volumes lists the volumes by name.
func (c *Core) Volumes() []VolumeInfo {
	c.names.Lock()
	defer c.names.Unlock()
	infos := []VolumeInfo{}
	for _, v := range c.catalog.Volumes(false) {
		info := VolumeInfo{c.id(v.Version, v.Shrinks), v.Name, v.SizeBytes, v.MappedBlocks() * block.Size, v.ExclusiveBytes, v.UsedBytes, int(v.Fragmentation), v.Exclusive, len(v.Snapshots), v.Clients, "", v.Created}
		origin, _ := c.catalog.Tree.Origin(v.Version.Line)
		if s := c.catalog.Image(origin); s != nil && s.Volume != v {
			info.Origin = s.Export()
		}
		infos = append(infos, info)
	}
	return infos
}

// Snapshots lists a volume's snapshots, oldest first, or for "" those of all.
func (c *Core) Snapshots(volume string) ([]SnapshotInfo, error) {
	c.names.Lock()
	defer c.names.Unlock()
	volumes := c.catalog.Volumes(false)
	if volume != "" {
		v, err := c.catalog.Volume(volume)
		if err != nil {
			return nil, err
		}
		volumes = []*catalog.Volume{v}
	}
	infos := []SnapshotInfo{}
	for _, v := range volumes {
		for _, s := range v.Snapshots {
			infos = append(infos, c.snapshotInfo(s))
		}
	}
	return infos, nil
}
