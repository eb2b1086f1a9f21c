package fault

import (
	"strconv"
	"strings"
)

// Size is a number of bytes that prints as people read it.
type Size int64

// String rounds the size to about three digits, as in "1.5 GiB".
func (s Size) String() string {
	const prefixes = "KMGTPE"
	bytes := int64(s)
	if bytes < 1024 {
		return strconv.FormatInt(bytes, 10) + " B"
	}
	value, prefix := float64(bytes)/1024, 0
	for ; value >= 1023.5; prefix++ {
		value /= 1024
	}
	decimals := 0
	switch {
	case value < 10:
		decimals = 2
	case value < 100:
		decimals = 1
	}
	digits := strconv.FormatFloat(value, 'f', decimals, 64)
	if decimals > 0 {
		digits = strings.TrimSuffix(strings.TrimRight(digits, "0"), ".")
	}
	return digits + " " + prefixes[prefix:prefix+1] + "iB"
}
