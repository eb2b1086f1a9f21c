package nbdserver

import (
	"net"
	"os"
	"os/exec"
	"strconv"
	"testing"
	"time"
)

func TestOurOwnPauseIsNoStallOfTheClient(t *testing.T) {
	near, client := net.Pipe()
	defer client.Close()
	s := newSocket(near, time.Second)
	s.midRequest = true
	outcomes := make(chan error, 2)
	for _, transfer := range []func([]byte) (int, error){s.Read, s.Write} {
		go func() {
			_, err := transfer(make([]byte, 1))
			outcomes <- err
		}()
	}
	if err := exec.Command("sh", "-c", `sleep 0.05; kill -STOP $0; sleep 1.1; kill -CONT $0; sleep 0.05`, strconv.Itoa(os.Getpid())).Run(); err != nil {
		t.Fatal(err)
	}
	go func() { _, _ = client.Write([]byte{1}) }()
	go func() { _, _ = client.Read(make([]byte, 1)) }()
	for range 2 {
		if err := <-outcomes; err != nil {
			t.Error(err)
		}
	}
}
