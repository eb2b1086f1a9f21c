package main

import (
	"io"
	"strings"

	"dedupvol/internal/pool"
	"dedupvol/internal/service/control"
)

func poolHistoryCommand() *command {
	return &command{
		name: "history", summary: "Show who ran the last thousand commands that changed the pool",
		about: "The history is kept on the pool's devices. It leaves out commands that only read or were refused, and what NBD clients write. " +
			"A command that takes several steps, such as pruning, may have an entry for each.",
		examples: []string{"dedupvol pool history | tail"},
		run:      func(in *invocation) error { return perform(in, control.History, control.None{}, printHistory) },
	}
}

func printHistory(w io.Writer, commands []pool.Command) {
	row(w, "TIME", "USER", "COMMAND")
	for _, c := range commands {
		text := strings.TrimSpace(c.Command + " " + c.Arguments)
		if c.Error != "" {
			text += " (failed: " + c.Error + ")"
		}
		row(w, timeText(c.Time), pathText(c.User), pathText(text))
	}
}
