package send

import (
	"errors"
	"reflect"
	"testing"
)

// Each case sends to the URI "old" as far as it says, and then asks about the base "a".
func TestDoubtsAfterEarlierSends(t *testing.T) {
	for name, c := range map[string]struct {
		earlier func(*Log) error
		want    Doubts
	}{
		"another snapshot": {
			func(l *Log) error { return errors.Join(l.Writing("v", "a", "b", Milestone{}), l.Written("b")) },
			Doubts{IDs: []string{"b"}},
		},
		"a full send, cut short": {
			func(l *Log) error { return l.Writing("v", "", "a", Milestone{}) },
			Doubts{IDs: []string{"a"}, Anything: true},
		},
		"a send from the base, cut short": {
			func(l *Log) error { return l.Writing("v", "a", "A", Milestone{Mending: []string{"B"}}) },
			Doubts{IDs: []string{"A", "B", "a"}, Unfinished: []string{"A", "B"}},
		},
		"a send to the base, cut short": {
			func(l *Log) error { return l.Writing("v", "z", "a", Milestone{}) },
			Doubts{IDs: []string{"a", "z"}},
		},
	} {
		dir := t.TempDir()
		log, err := OpenLog(dir, "old")
		if err != nil {
			t.Fatal(err)
		}
		if err := errors.Join(c.earlier(log), log.Close()); err != nil {
			t.Fatal(err)
		}
		for _, uri := range []string{"old", "new"} { // the second may be the first under another name
			if log, err = OpenLog(dir, uri); err != nil {
				t.Fatal(err)
			}
			if got := log.Doubts("v", "a"); !reflect.DeepEqual(got, c.want) {
				t.Errorf("after %s, the %s URI has the doubts %+v; want %+v", name, uri, got, c.want)
			}
			log.Close()
		}
	}
}
