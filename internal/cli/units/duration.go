package units

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"
	"time"
)

const maxDays = 36500

// ParseDuration reads a time of whole seconds, such as 90s, 30m, 24h, 7d or 1d12h. "0", "off"
// and "none" mean no time.
func ParseDuration(text string) (time.Duration, error) {
	if text == "off" || text == "none" {
		return 0, nil
	}
	days, rest, hasDays := strings.Cut(text, "d")
	if !hasDays {
		days, rest = "0", text
	} else if rest == "" {
		rest = "0"
	}
	n, daysErr := strconv.ParseUint(days, 10, 32)
	d, err := time.ParseDuration(rest)
	switch {
	case daysErr != nil || err != nil || d < 0 || d%time.Second != 0:
		return 0, fmt.Errorf("%q is not a time of whole seconds: write it like 30m, 24h or 7d, or 0 for none", text)
	case int64(n)+int64(d/(24*time.Hour)) > maxDays:
		return 0, fmt.Errorf("%q is more than 100 years", text)
	}
	return time.Duration(n)*24*time.Hour + d, nil
}

// FormatDuration writes a time of whole seconds as ParseDuration reads it.
func FormatDuration(d time.Duration) (text string) {
	for _, unit := range []struct {
		length time.Duration
		letter string
	}{{24 * time.Hour, "d"}, {time.Hour, "h"}, {time.Minute, "m"}, {time.Second, "s"}} {
		if d >= unit.length {
			text, d = text+strconv.FormatInt(int64(d/unit.length), 10)+unit.letter, d%unit.length
		}
	}
	return cmp.Or(text, "0")
}
