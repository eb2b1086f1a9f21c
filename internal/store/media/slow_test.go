package media

import (
	"slices"
	"testing"
	"time"
)

// answers is some requests of one kind, made one after the other.
type answers struct {
	op    operation
	count int
	each  time.Duration
}

func follow(p *pace, now time.Time, history ...answers) time.Time {
	for _, a := range history {
		for range a.count {
			p.note(a.op, now, now.Add(a.each), localBase+seekTime)
			now = now.Add(a.each)
		}
	}
	return now
}

func TestOnlyAnswersThatKeepComingLateMakeADeviceSlow(t *testing.T) {
	const ssd, seek, late = 100 * time.Microsecond, 10 * time.Millisecond, 1500 * time.Millisecond
	for name, c := range map[string]struct {
		history []answers
		want    bool
	}{
		"it has turned slow":                {[]answers{{writing, 100, ssd}, {writing, lateRun, late}}, true},
		"it has been slow from the start":   {[]answers{{reading, lateRun, late}}, true},
		"only its syncs are slow":           {slices.Repeat([]answers{{writing, 1, ssd}, {syncing, 1, late}}, lateRun), true},
		"it is a hard disk":                 {[]answers{{reading, 1000, seek}}, false},
		"it is slower, but within its kind": {[]answers{{reading, 100, ssd}, {reading, 1000, seek}}, false},
		"it has always been near the limit": {[]answers{{syncing, 100, localBase}, {syncing, 100, 2 * localBase}}, false},
		"it spins up now and then":          {slices.Repeat([]answers{{writing, 1, 10 * time.Second}, {writing, 1, seek}}, 20), false},
		"it had a bad second":               {[]answers{{writing, lateRun, 2 * localBase}}, false},
	} {
		var p pace
		if follow(&p, time.Unix(1e9, 0), c.history...); p.slow != c.want {
			t.Errorf("%s: slow is %v", name, p.slow)
		}
	}
}

func TestRequestsThatWereHeldUpTogetherCountOnce(t *testing.T) {
	var p pace
	began := time.Unix(1e9, 0)
	for i := range 64 {
		p.note(writing, began, began.Add(time.Minute+time.Duration(i)), remoteBase)
	}
	if p.slow {
		t.Error("one pause made the device slow")
	}
}

func TestASlowDeviceDoesNotFlap(t *testing.T) {
	var p pace
	now := time.Unix(1e9, 0)
	for calm := firstCalm; calm < 10*firstCalm; calm *= 2 {
		now = follow(&p, now, answers{reading, lateRun, time.Second})
		if now = follow(&p, now.Add(calm-time.Second), answers{reading, 100, time.Millisecond}); !p.slow {
			t.Fatalf("it recovered in less than %v", calm)
		}
		if now = follow(&p, now.Add(time.Second), answers{reading, 1, time.Millisecond}); p.slow {
			t.Fatalf("it has not recovered after %v", calm)
		}
	}
}

func TestAnAcceptedSpeedIsNoFaultUntilItGetsWorse(t *testing.T) {
	var p pace
	now := follow(&p, time.Unix(1e9, 0), answers{reading, lateRun, time.Second})
	p.accept()
	if now = follow(&p, now, answers{reading, 100, time.Second}); p.suspect() {
		t.Error("it is still suspected")
	}
	if follow(&p, now, answers{reading, lateRun, 10 * time.Second}); !p.slow {
		t.Error("ten times that is not slow")
	}
}
