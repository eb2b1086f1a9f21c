package pooldir

import (
	"errors"
	"fmt"
	"io/fs"
	"sync"
	"testing"
	"time"
)

func TestRunsThatOverlapAreAllRecorded(t *testing.T) {
	d, now := Dir(t.TempDir()), time.Now()
	var runs sync.WaitGroup
	for i := range 5 {
		runs.Go(func() {
			to := Destination{fmt.Sprint("/not\xffUTF-8/", i), "to"}
			if err := errors.Join(d.RecordReplication(to, now, errors.New("cut"), nil), d.RecordReplication(to, now, nil, nil)); err != nil {
				t.Error(err)
			}
		})
	}
	runs.Wait()
	gone := Destination{"/not\xffUTF-8/0", "to"}
	if first, second := d.ForgetReplication(gone), d.ForgetReplication(gone); first != nil || !errors.Is(second, fs.ErrNotExist) {
		t.Errorf("forgetting gives %v, and then %v", first, second)
	}
	all, err := d.outcomes()
	if err != nil || len(all) != 4 {
		t.Fatalf("got %+v, %v", all, err)
	}
	for _, r := range all {
		if r.Failing || r.LastError != "cut" || !r.LastSuccess.Equal(now) {
			t.Errorf("got %+v, want a success after an error", r)
		}
	}
}
