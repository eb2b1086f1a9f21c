package main

import (
	"context"
	"io"
	"os"
	"os/exec"
	"time"

	limits "golang.org/x/time/rate"
)

const (
	// delayArgument, followed by a duration and a command, makes this program a slow link to that command.
	delayArgument  = "delay"
	linkBytesRate  = 100 * mib
	linkChunkBytes = 256 * kib
)

// slowLink runs a command behind a link that delays each direction by half a round trip.
func slowLink(roundTrip time.Duration, command []string) {
	cmd := exec.Command(command[0], command[1:]...)
	cmd.Stderr = os.Stderr
	in, out := must(cmd.StdinPipe()), must(cmd.StdoutPipe())
	check(cmd.Start())
	go relay(in, os.Stdin, roundTrip/2)
	relay(os.Stdout, out, roundTrip/2)
	check(cmd.Wait())
}

// relay copies at linkBytesRate, and delivers each piece a delay after it was sent.
func relay(to io.WriteCloser, from io.Reader, delay time.Duration) {
	type piece struct {
		data []byte
		due  time.Time
	}
	inFlight := make(chan piece, 1<<16)
	go func() {
		defer close(inFlight)
		limiter, buffer := limits.NewLimiter(linkBytesRate, 4*linkChunkBytes), make([]byte, linkChunkBytes)
		for {
			n, err := from.Read(buffer)
			if err != nil {
				return
			}
			check(limiter.WaitN(context.Background(), n))
			inFlight <- piece{append([]byte(nil), buffer[:n]...), time.Now().Add(delay)}
		}
	}()
	defer to.Close()
	for p := range inFlight {
		time.Sleep(time.Until(p.due))
		if _, err := to.Write(p.data); err != nil {
			return
		}
	}
}
