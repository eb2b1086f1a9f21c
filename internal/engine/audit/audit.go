// Package audit keeps the latest commands that changed a pool, and who ran them. It does no I/O.
//
// Invariants:
//   - Entries are numbered from 1, without gaps.
//   - Adding an entry again changes nothing. A checkpoint may therefore store entries that
//     the journal after it has too.
package audit

import (
	"fmt"
	"strings"
	"sync"
	"time"

	"dedupvol/internal/store/wire"
)

const (
	// Kept is how many entries a Log holds.
	Kept = 1000
	// maxTextBytes bounds each text of an entry, and so the log's share of the manifest.
	maxTextBytes = 240
)

// Entry is one command.
type Entry struct {
	Number    int64     `json:"number"`
	Time      time.Time `json:"time"` // when it ended
	User      string    `json:"user"`
	Command   string    `json:"command"`
	Arguments string    `json:"arguments"`
	// Error is set for a command that failed after it had begun its work.
	Error   string `json:"error,omitempty"`
	unknown wire.Unknown
}

// Fields lists what is stored of an entry.
func (e *Entry) Fields(f *wire.Fields) {
	wire.Int(f, 1, &e.Number)
	wire.Time(f, 2, &e.Time)
	wire.Text(f, 3, &e.User)
	wire.Text(f, 4, &e.Command)
	wire.Text(f, 5, &e.Arguments)
	wire.Text(f, 6, &e.Error)
	e.unknown.Keep(f)
}

// Log is safe for concurrent use. The zero value is empty.
type Log struct {
	mu      sync.Mutex
	entries []Entry // oldest first
}

// last returns the newest entry's number. It is called with mu held.
func (l *Log) last() int64 {
	if len(l.entries) == 0 {
		return 0
	}
	return l.entries[len(l.entries)-1].Number
}

// Next returns e as the entry to add next: numbered, and with long texts cut short.
func (l *Log) Next(e Entry) Entry {
	for _, text := range []*string{&e.User, &e.Command, &e.Arguments, &e.Error} {
		if len(*text) > maxTextBytes {
			*text = strings.ToValidUTF8((*text)[:maxTextBytes-len("...")], "") + "..."
		}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	e.Number = l.last() + 1
	return e
}

// Add appends an entry, unless the log has had it already, and drops the oldest beyond Kept.
func (l *Log) Add(e Entry) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if e.Number > l.last() {
		l.entries = append(l.entries[max(0, len(l.entries)+1-Kept):], e)
	}
}

// Entries returns them oldest first.
func (l *Log) Entries() []Entry {
	l.mu.Lock()
	defer l.mu.Unlock()
	return append([]Entry{}, l.entries...)
}

// Encode returns the fields of each entry in turn.
func (l *Log) Encode() []byte {
	var w wire.Writer
	for _, e := range l.Entries() {
		w.Fields(e.Fields)
	}
	return w.Data
}

// Decode adds the entries that r holds: what Encode returned, or one from the journal.
func (l *Log) Decode(r *wire.Reader) error {
	for r.More() {
		var e Entry
		if r.Fields(e.Fields); r.Err() == nil {
			l.Add(e)
		}
	}
	if err := r.Err(); err != nil {
		return fmt.Errorf("the history of commands is %w", err)
	}
	return nil
}
