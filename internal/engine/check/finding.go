// Package check proves a pool's metadata consistent, or says how it is not. It
// rebuilds a damaged table from the others. Its memory does not grow with the tables.
//
// Invariants:
//   - A check sees the state of one checkpoint, whatever clients do meanwhile.
//   - Damage is a finding and not an error. A device that cannot be reached is an
//     error, and never counts as damage to the block map or the Backlog.
//   - A repair changes what a read returns only from an error to the right bytes.
package check

import "fmt"

// Kind sorts findings by what mends them.
type Kind string

// The kinds.
const (
	MapLost          Kind = "block-map-damaged"
	BacklogLost      Kind = "backlog-damaged"
	IndexLost        Kind = "index-damaged"
	SpareCopy        Kind = "spare-copy-damaged" // of a run, a footer, the manifest or a label
	SummaryLost      Kind = "summary-damaged"
	MissingReference Kind = "missing-back-reference"
	StrayReference   Kind = "stray-back-reference"
	Dangling         Kind = "dangling-block" // the map points outside of any data segment
	Miscounted       Kind = "miscounted-segment"
	Leaked           Kind = "leaked-space"
	Overhang         Kind = "data-past-the-end" // of a volume whose shrink was cut short
	SharedDevice     Kind = "copies-on-one-device"
	DeviceChanged    Kind = "device-changed" // deleted, moved or truncated while the pool has it open
	DoubleUse        Kind = "space-used-twice"
)

// Finding is one inconsistency.
type Finding struct {
	Kind   Kind   `json:"kind"`
	Detail string `json:"detail"`
	Remedy string `json:"remedy"`
	// Damage is false for a finding that puts neither data nor its copies at risk.
	Damage   bool `json:"damage"`
	Repaired bool `json:"repaired"`
}

// maxFindingsOfKind keeps a report readable.
const maxFindingsOfKind = 20

// Findings collects findings, the first few of each kind.
type Findings struct {
	List  []Finding
	count map[Kind]int
}

// addf adds a finding with its remedy, unless the list has enough of that kind.
func (f *Findings) addf(kind Kind, format string, args ...any) {
	if f.count == nil {
		f.count = map[Kind]int{}
	}
	if f.count[kind]++; f.count[kind] > maxFindingsOfKind {
		return
	}
	finding := Finding{Kind: kind, Detail: fmt.Sprintf(format, args...), Remedy: "dedupvol check --repair", Damage: kind != Miscounted && kind != Leaked && kind != Overhang}
	switch kind {
	case Leaked:
		finding.Remedy = "restart the server"
	case DoubleUse:
		finding.Remedy = "restart the server, then run dedupvol scrub"
	case SharedDevice:
		finding.Remedy = "dedupvol migrate --from that device"
	case Dangling:
		finding.Remedy = "write these blocks again, or delete their owners"
	default:
	}
	f.List = append(f.List, finding)
}

// Has reports whether there is a finding of any of some kinds.
func (f *Findings) Has(kinds ...Kind) bool {
	for _, kind := range kinds {
		if f.count[kind] > 0 {
			return true
		}
	}
	return false
}
