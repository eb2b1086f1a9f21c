package nbdserver

import (
	"fmt"
	"strings"
	"unicode/utf8"

	"dedupvol/internal/nbd"
)

// optionData takes apart the data of an option. After the first fault its
// methods return zero values, and finish reports the fault.
type optionData struct {
	rest []byte
	err  error
}

func (d *optionData) take(n int) []byte {
	if d.err == nil && n > len(d.rest) {
		d.err = refusal{nbd.ReplyInvalid, "the option's data is shorter than its lengths say"}
	}
	if d.err != nil {
		return zeroes[:min(n, 4)]
	}
	taken := d.rest[:n]
	d.rest = d.rest[n:]
	return taken
}

func (d *optionData) uint16() uint16 { return wire.Uint16(d.take(2)) }

func (d *optionData) uint32() uint32 { return wire.Uint32(d.take(4)) }

// string takes a length and then that much text.
func (d *optionData) string() string { return d.text(int(min(d.uint32(), maxOptionBytes+1))) }

func (d *optionData) text(n int) string {
	switch text := string(d.take(n)); {
	case d.err != nil:
	case n > nbd.MaxStringBytes:
		d.err = refusal{nbd.ReplyTooBig, fmt.Sprintf("a name holds at most %d bytes", nbd.MaxStringBytes)}
	case !validString(text):
		d.err = refusal{nbd.ReplyInvalid, "a name must be UTF-8 without NUL"}
	default:
		return text
	}
	return ""
}

func (d *optionData) finish() error {
	if d.err == nil && len(d.rest) > 0 {
		return refusal{nbd.ReplyInvalid, "the option's data is longer than its lengths say"}
	}
	return d.err
}

// validString reports whether the protocol can carry s.
func validString(s string) bool {
	return len(s) <= nbd.MaxStringBytes && utf8.ValidString(s) && !strings.Contains(s, "\x00")
}

// clipString leaves out of s what the protocol cannot carry.
func clipString(s string) string {
	return strings.ToValidUTF8(strings.ReplaceAll(s[:min(len(s), nbd.MaxStringBytes)], "\x00", ""), "")
}
