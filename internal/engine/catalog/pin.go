package catalog

import "dedupvol/internal/fault"

// Pin says on which class of devices a volume's data is to be kept.
type Pin uint8

// The pins. Their values are part of the format.
const (
	Unpinned Pin = iota // age and use decide
	PinnedFast
	PinnedSlow
)

var pinNames = [...]string{Unpinned: "auto", PinnedFast: "fast", PinnedSlow: "slow"}

func (p Pin) String() string { return pinNames[min(p, PinnedSlow)] }

// MarshalText implements encoding.TextMarshaler.
func (p Pin) MarshalText() ([]byte, error) { return []byte(p.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (p *Pin) UnmarshalText(text []byte) error {
	for pin, name := range pinNames {
		if string(text) == name {
			*p = Pin(pin)
			return nil
		}
	}
	return fault.Newf(fault.ErrInvalid, "a volume's class is fast, slow or auto, not %q", text)
}
