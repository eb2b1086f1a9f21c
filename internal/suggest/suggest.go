// Package suggest guesses which name a mistyped one was meant to be.
package suggest

import (
	"fmt"
	"strings"

	"github.com/xrash/smetrics"
)

// likeEnough is the Jaro-Winkler similarity below which a guess misleads.
const likeEnough = 0.8

// Hint returns ` (did you mean "NAME"?)`, to end a message with. It is empty if
// typed is one of the names or like none of them.
func Hint(typed string, names []string) string {
	best, bestScore := "", likeEnough
	for _, name := range names {
		if name == typed {
			return ""
		}
		if score := similarity(strings.ToLower(typed), strings.ToLower(name)); score > bestScore {
			best, bestScore = name, score
		}
	}
	if best == "" {
		return ""
	}
	return fmt.Sprintf(" (did you mean %q?)", best)
}

func similarity(a, b string) float64 {
	// The dashes that all flags share would make any two look alike.
	a, b = strings.TrimLeft(a, "-"), strings.TrimLeft(b, "-")
	return smetrics.JaroWinkler(a, b, 0.7, 4)
}
