package core

import (
	"cmp"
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
	// ChargedBytes is what counts against its quota. It lags only while ChargeCurrent is false.
	ChargedBytes  int64 `json:"charged_bytes"`
	ChargeCurrent bool  `json:"charge_current"`
	// UsageCurrent says that no figure lags.
	UsageCurrent bool `json:"usage_current"`
	// ExclusiveBytes is what deleting it alone would free. It may lag.
	ExclusiveBytes int64 `json:"exclusive_bytes"`
	// UsedBytes is what deleting it with its snapshots would free. It may lag.
	UsedBytes int64 `json:"used_bytes"`
	// FragmentationPercent is the share of its blocks that do not lie just after
	// the one before. It comes from a sample, and may lag.
	FragmentationPercent int  `json:"fragmentation_percent"`
	Exclusive            bool `json:"exclusive"`
	// Replica says that only replication changes it. Its size and content are its last snapshot's.
	Replica   bool   `json:"replica"`
	Snapshots int    `json:"snapshots"`
	Clients   int    `json:"clients"`
	Origin    string `json:"origin"`
	catalog.Serving
	Created time.Time    `json:"created"`
	Note    catalog.Note `json:"note,omitempty"`
}

// SnapshotInfo describes a snapshot, with figures as in VolumeInfo.
type SnapshotInfo struct {
	ID              string    `json:"id"`
	Volume          string    `json:"volume"`
	Name            string    `json:"name"`
	SizeBytes       int64     `json:"size_bytes"`
	ReferencedBytes int64     `json:"referenced_bytes"`
	ExclusiveBytes  int64     `json:"exclusive_bytes"`
	UsageCurrent    bool      `json:"usage_current"`
	Held            bool      `json:"held"`
	Clients         int       `json:"clients"`
	Created         time.Time `json:"created"`
	// Arrived and Dated are Created, unless the snapshot was replicated. Arrived is then by this
	// pool's clock, and Dated is no earlier than that of the one before, and no later than Arrived.
	// AppendOnly says that its sender could only add snapshots.
	Arrived    time.Time `json:"arrived"`
	Dated      time.Time `json:"dated"`
	AppendOnly bool      `json:"append_only"`
}

func (c *Core) snapshotInfo(s *catalog.Image) SnapshotInfo {
	return SnapshotInfo{
		ID: c.id(s.Version, 0), Volume: s.Volume.Name, Name: s.Name, SizeBytes: s.SizeBytes, ReferencedBytes: s.MappedBlocks() * block.Size,
		ExclusiveBytes: s.ExclusiveBytes, UsageCurrent: c.stores.Accounts.History().Surveyed(), Held: s.Held, Clients: s.Clients, Created: s.Created,
		Arrived: cmp.Or(s.Arrived, s.Created), Dated: cmp.Or(s.Dated, s.Created), AppendOnly: s.AppendOnly,
	}
}

// volumeInfo is called with names held.
func (c *Core) volumeInfo(v *catalog.Volume) VolumeInfo {
	shown, _ := v.Shown()
	shown = cmp.Or(shown, &v.Image)
	info := VolumeInfo{
		ID: c.id(v.Version, v.Shrinks), Name: v.Name, SizeBytes: shown.SizeBytes, ReferencedBytes: shown.MappedBlocks() * block.Size,
		ExclusiveBytes: v.ExclusiveBytes, UsedBytes: v.UsedBytes, FragmentationPercent: int(v.Fragmentation), Exclusive: v.Exclusive,
		Serving: v.Serving, Replica: v.IsReplica(), Snapshots: len(v.Snapshots), Clients: v.Clients, Created: v.Created, Note: v.Note,
	}
	info.ChargeCurrent, info.ChargedBytes = v.Charge.Settled(), v.Charge.Bytes()
	info.UsageCurrent = info.ChargeCurrent && c.stores.Accounts.History().Surveyed()
	if s := c.catalog.Origin(v); s != nil && s.Volume != v {
		info.Origin = s.Export()
	}
	return info
}

// Volumes lists the volumes by name.
func (c *Core) Volumes() []VolumeInfo {
	c.names.Lock()
	defer c.names.Unlock()
	infos := []VolumeInfo{}
	for _, v := range c.catalog.Volumes(false) {
		infos = append(infos, c.volumeInfo(v))
	}
	return infos
}

// Snapshots lists a volume's snapshots, oldest first, or for "" those of all.
func (c *Core) Snapshots(volume string) ([]SnapshotInfo, error) {
	c.names.Lock()
	defer c.names.Unlock()
	var volumes []*catalog.Volume
	if volume == "" {
		volumes = c.catalog.Volumes(false)
	} else {
		v, err := c.catalog.Volume(volume)
		if err != nil {
			return nil, err
		}
		volumes = []*catalog.Volume{v}
	}
	total := 0
	for _, v := range volumes {
		total += len(v.Snapshots)
	}
	infos := make([]SnapshotInfo, 0, total)
	for _, v := range volumes {
		for _, s := range v.Snapshots {
			infos = append(infos, c.snapshotInfo(s))
		}
	}
	return infos, nil
}
