package main

import (
	"strings"
	"testing"
	"time"
)

func TestProgressLines(t *testing.T) {
	var out strings.Builder
	clock := time.Unix(1, 0)
	m := &meter{w: &out, label: "migrate", now: func() time.Time { return clock }}
	for done := int64(40); done <= 100; done += 10 { // it resumes at 40 MiB
		m.update(done*mib, 100*mib)
		clock = clock.Add(time.Second)
	}
	clock = clock.Add(-time.Second)
	m.finish()
	want := "migrate: 90 MiB of 100 MiB (90%), 10 MiB/s, 1s left\nmigrate: 100 MiB of 100 MiB (100%), 10 MiB/s\n"
	if out.String() != want {
		t.Errorf("got %q; want %q", &out, want)
	}
}

func TestProgressBar(t *testing.T) {
	var out logBuffer
	m := &meter{w: &out, label: "scrub", terminal: true, now: time.Now}
	m.update(50*mib, 100*mib)
	m.finish()
	newRig(t).contains(out.String(), "\rscrub", "█", "B/s", "[0s:")
}
