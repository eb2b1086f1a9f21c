package main

import (
	"fmt"
	"io"
	"time"

	"github.com/schollz/progressbar/v3"
)

// lineInterval spaces the progress lines of a log.
const lineInterval = 5 * time.Second

// meter shows a job's progress: a bar on a terminal, otherwise a line now and
// then. It shows nothing of a job that reports none.
type meter struct {
	w        io.Writer
	label    string
	terminal bool
	bar      *progressbar.ProgressBar
	now      func() time.Time

	started, printed time.Time
	// base is the progress in the first report. The rate counts only what was done since.
	base, done, total int64
}

func (in *invocation) newMeter() *meter {
	m := &meter{w: in.stderr, label: in.command.name, terminal: isTerminal(in.stderr), now: time.Now}
	if in.flags.Bool("quiet") {
		m.w, m.terminal = io.Discard, false
	}
	return m
}

// update is a pool.Progress. A total of 0 is unknown.
func (m *meter) update(doneBytes, totalBytes int64) {
	if doneBytes == 0 && totalBytes == 0 {
		return
	}
	now := m.now()
	if m.started.IsZero() {
		m.started, m.printed, m.base = now, now, doneBytes
	}
	m.done, m.total = doneBytes, totalBytes
	if m.terminal {
		m.draw()
	} else if now.Sub(m.printed) >= lineInterval {
		m.printed = now
		fmt.Fprintln(m.w, m.line())
	}
}

func (m *meter) draw() {
	limit := int64(-1)
	if m.total > 0 {
		limit = max(m.total, m.done) + 1 // a full bar would end itself, but the total may yet grow
	}
	if m.bar == nil {
		m.bar = progressbar.NewOptions64(limit,
			progressbar.OptionSetWriter(m.w), progressbar.OptionSetDescription(m.label), progressbar.OptionSetWidth(20),
			progressbar.OptionShowBytes(true), progressbar.OptionUseIECUnits(true), progressbar.OptionShowCount(),
			progressbar.OptionShowTotalBytes(true), progressbar.OptionSetPredictTime(true),
			progressbar.OptionThrottle(100*time.Millisecond), progressbar.OptionSetSpinnerChangeInterval(0))
	} else if limit > 0 && limit != m.bar.GetMax64() {
		m.bar.ChangeMax64(limit)
	}
	_ = m.bar.Set64(m.done) // a job does not fail for its bar
}

func (m *meter) line() string {
	line := fmt.Sprintf("%s: %s", m.label, bytesText(m.done))
	if m.total > 0 {
		line += fmt.Sprintf(" of %s (%d%%)", bytesText(m.total), percent(m.done, m.total))
	}
	if elapsed := m.now().Sub(m.started); m.done > m.base && elapsed > 50*time.Millisecond {
		rate := float64(m.done-m.base) / elapsed.Seconds()
		line += fmt.Sprintf(", %s/s", bytesText(int64(rate)))
		if m.total > m.done {
			line += fmt.Sprintf(", %v left", time.Duration(float64(m.total-m.done)/rate)*time.Second)
		}
	}
	return line
}

func (m *meter) finish() {
	if m.bar != nil {
		_ = m.bar.Clear()
	}
	if !m.started.IsZero() {
		fmt.Fprintln(m.w, m.line())
	}
}
