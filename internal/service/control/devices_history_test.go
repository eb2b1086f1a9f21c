package control

import (
	"fmt"
	"testing"

	"dedupvol/internal/pool"
)

func TestTheHistoryNamesTheClassThatADeviceWasGiven(t *testing.T) {
	for _, class := range []pool.Class{pool.FastClass, pool.SlowClass} {
		got := fmt.Sprint(argumentsOf(DeviceSettings{Device: Device{Name: "dev1"}, Class: class}))
		if want := fmt.Sprintf("[class=%v device=dev1]", class); got != want {
			t.Errorf("the arguments are %s; want %s", got, want)
		}
	}
}
