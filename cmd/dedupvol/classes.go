package main

import (
	"fmt"
	"io"

	"github.com/urfave/cli/v2"

	"dedupvol/internal/pool"
	"dedupvol/internal/service/control"
)

func deviceSetCommand() *command {
	return &command{
		name: "set", args: "DEVICE", summary: "Say whether a device is fast or slow",
		about: "In a pool of both classes, new data and metadata go to the fast devices, the oldest data moves to the slow ones, and what is read often comes back. " +
			"A server moves the data in the background. Without one, this command does.",
		examples: []string{"dedupvol device set dev1 --class slow"},
		flags:    []cli.Flag{textFlag("class", "the device's class, `fast|slow`")}, required: []string{"class"},
		run: func(in *invocation) error {
			request := control.DeviceSettings{Device: control.Device{Name: in.args[0]}, Class: *in.deviceClass()}
			return perform(in, control.SetDevice, request, func(w io.Writer, d pool.DeviceInfo) {
				fmt.Fprintln(w, d.Name, "is a", d.Class, "device")
			})
		},
	}
}

func newDeviceClassFlag() cli.Flag {
	return textFlag("class", "the device's class, `fast|slow` (default: slow for a hard disk, or an export that says it is one)")
}

func volumeClassFlag() cli.Flag {
	return textFlag("class", "pin its data to one class of devices, or let age and use decide: `fast|slow|auto`")
}

// deviceClass returns nil if the flag was left out.
func (in *invocation) deviceClass() *pool.Class {
	var class pool.Class
	if class.UnmarshalText([]byte(in.flags.String("class"))) != nil {
		return nil
	}
	return &class
}

// volumeClass returns nil if the flag was left out.
func (in *invocation) volumeClass() *pool.Pin {
	var pin pool.Pin
	if pin.UnmarshalText([]byte(in.flags.String("class"))) != nil {
		return nil
	}
	return &pin
}

// printClasses prints nothing for a pool of one class.
func printClasses(w io.Writer, c pool.Classes) {
	if !c.Mixed {
		return
	}
	use := func(u pool.ClassUse) string {
		return fmt.Sprintf("%s  %s used of %s on %s", fillBar(u.UsedBytes, u.SizeBytes), bytesText(u.UsedBytes), bytesText(u.SizeBytes), count(u.Devices, "device"))
	}
	row(w, "Fast", use(c.Fast)+", with room for "+bytesText(c.FastFreeBytes)+" of new data")
	row(w, "Slow", use(c.Slow))
	if c.DemotedBytes+c.PromotedBytes > 0 {
		row(w, "Moved", bytesText(c.DemotedBytes)+" to slow devices and "+bytesText(c.PromotedBytes)+" to fast ones since the start")
	}
	if c.SlowLogCopies > 0 {
		row(w, "Writes", "go at the slow devices' pace, and each flush waits for one, since there are fewer fast devices than copies; add "+count(c.SlowLogCopies, "fast device"))
	}
}
