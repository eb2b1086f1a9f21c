// Package suggest guesses which name a mistyped one was meant to be.
package suggest

import (
	"fmt"
	"slices"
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
	return ask(best)
}

// synonyms maps words that other tools use to the commands that may be meant, the likeliest first.
var synonyms = map[string][]string{
	"delete": removals, "remove": removals, "destroy": removals, "rm": removals, "del": removals,
	"create": {"add", "grant"}, "add": {"create", "grant"}, "new": {"create", "add"},
	"restore": {"undelete", "rollback"}, "undo": {"undelete", "rollback"}, "revert": {"rollback"},
	"ls": {"list"}, "mv": {"rename"},
}

var removals = []string{"delete", "remove", "revoke", "destroy"}

// Command is Hint for the name of a command, where a word's meaning counts before its spelling.
func Command(typed string, names []string) string {
	for _, meant := range synonyms[strings.ToLower(typed)] {
		if slices.Contains(names, meant) {
			return ask(meant)
		}
	}
	return Hint(typed, names)
}

func ask(name string) string { return fmt.Sprintf(" (did you mean %q?)", name) }

func similarity(a, b string) float64 {
	// The dashes that all flags share would make any two look alike.
	a, b = strings.TrimLeft(a, "-"), strings.TrimLeft(b, "-")
	return smetrics.JaroWinkler(a, b, 0.7, 4)
}
