package link

import (
	"bufio"
	"io"
	"slices"
	"strings"
	"time"
)

const (
	// A line is held back for at most holdTime, and among at most maxHeldLines.
	holdTime     = time.Second
	maxHeldLines = 16
)

// messages passes on what the command writes to standard error. It holds each line back for a
// moment: if the command then fails, the run's error quotes the cause, which would show twice.
type messages struct {
	said func(line string)
	held []string
	// cause is the last line, unless that only follows one of dedupvol's, as a usage text does.
	cause string
}

// read returns at the end of the stream, and leaves the last lines held.
func (m *messages) read(stream io.Reader) {
	lines := make(chan string)
	go func() {
		defer close(lines)
		for in := bufio.NewReader(stream); ; {
			line, _, err := in.ReadLine() // it cuts a line that is longer than its buffer
			if err != nil {
				return
			}
			if len(line) > 0 {
				lines <- string(line)
			}
		}
	}()
	var due <-chan time.Time
	causeIsOurs := false
	for {
		select {
		case <-due:
			m.show()
		case line, more := <-lines:
			if !more {
				return
			}
			if len(m.held) == maxHeldLines {
				m.show()
			}
			if len(m.held) == 0 {
				due, causeIsOurs = time.After(holdTime), false
			}
			line, ours := strings.CutPrefix(line, "dedupvol: ")
			if m.held = append(m.held, line); ours || !causeIsOurs {
				m.cause, causeIsOurs = line, ours
			}
		}
	}
}

// takeCause returns the line that says why the command failed, which show then leaves out.
func (m *messages) takeCause() string {
	m.held = slices.DeleteFunc(m.held, func(line string) bool { return line == m.cause })
	return m.cause
}

func (m *messages) show() {
	for _, line := range m.held {
		m.said(line)
	}
	m.held = nil
}
