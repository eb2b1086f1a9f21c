package integration

import "strings"

type status struct {
	CapacityBytes       int64          `json:"capacity_bytes"`
	FreeBytes           int64          `json:"free_bytes"`
	LogicalBytes        int64          `json:"logical_bytes"`
	UniqueBytes         int64          `json:"unique_bytes"`
	StoredBytes         int64          `json:"stored_bytes"`
	MetadataBytes       int64          `json:"metadata_bytes"`
	Copies              int            `json:"copies"`
	UnderprotectedBytes int64          `json:"underprotected_bytes"`
	ReadOnly            bool           `json:"read_only"`
	Devices             []deviceStatus `json:"devices"`
	Warnings            []string       `json:"warnings"`
	Clients             []clientStatus `json:"clients"`
}

type clientStatus struct {
	Export      string `json:"export"`
	Client      string `json:"client"`
	Connections int    `json:"connections"`
	Writes      bool   `json:"writes"`
}

type deviceStatus struct {
	Name      string `json:"name"`
	Path      string `json:"path"`
	State     string `json:"state"`
	SizeBytes int64  `json:"size_bytes"`
	UsedBytes int64  `json:"used_bytes"`

	ReadErrors     int64 `json:"read_errors"`
	WriteErrors    int64 `json:"write_errors"`
	ChecksumErrors int64 `json:"checksum_errors"`
}

func (p *pool) status() status {
	p.t.Helper()
	return decode[status](p.t, p.run("status", "--json"))
}

// exactStatus runs gc first, after which no figure lags.
func (p *pool) exactStatus() status {
	p.t.Helper()
	p.run("gc")
	return p.status()
}

func (p *pool) wantUniqueBytes(want int64) {
	p.t.Helper()
	if got := p.exactStatus().UniqueBytes; got != want {
		p.t.Errorf("unique_bytes is %d, want %d", got, want)
	}
}

func (p *pool) device(name string) deviceStatus {
	p.t.Helper()
	devices := p.status().Devices
	for _, device := range devices {
		if device.Name == name {
			return device
		}
	}
	p.t.Fatalf("no %s among %+v", name, devices)
	return deviceStatus{}
}

func (p *pool) wantDrained(name string) {
	p.t.Helper()
	if device := p.device(name); device.State != "drained" || device.UsedBytes != 0 {
		p.t.Errorf("want %s drained and empty, got %+v", name, device)
	}
}

func (p *pool) wantNoWarning() {
	p.t.Helper()
	if warnings := p.status().Warnings; len(warnings) > 0 {
		p.t.Errorf("want no warning, got %q", warnings)
	}
}

func (p *pool) wantProtected(copies int) {
	p.t.Helper()
	if s := p.status(); s.Copies != copies || s.UnderprotectedBytes != 0 || s.ReadOnly {
		p.t.Fatalf("want %d copies of everything, got %+v", copies, s)
	}
}

// wantWithout wants a pool that goes on without a device, and says so.
func (p *pool) wantWithout(name string) {
	p.t.Helper()
	s := p.status()
	if s.UnderprotectedBytes == 0 || s.ReadOnly || p.device(name).State != "missing" {
		p.t.Fatalf("want a writable pool that lacks %s, got %+v", name, s)
	}
	wantWords(p.t, strings.Join(s.Warnings, "\n"), name+" is missing", "fewer than")
}

func (p *pool) awaitCaughtUp(name string) {
	p.t.Helper()
	p.server.await(name+" to be caught up", func() bool { return p.device(name).State == "open" && p.status().UnderprotectedBytes == 0 })
}
