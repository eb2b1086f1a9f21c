package nbdserver_test

import (
	"context"
	"fmt"
	"log"
	"net"
	"os"
	"os/exec"

	"dedupvol/nbdserver"
)

// file is an export, and a backend that serves it under any name.
type file struct{ *os.File }

func (f file) Size() (int64, error) {
	info, err := f.Stat()
	if err != nil {
		return 0, err
	}
	return info.Size(), nil
}

func (f file) List() ([]string, error) { return []string{""}, nil }

func (f file) Open(string) (nbdserver.Export, error) {
	opened, err := os.OpenFile(f.Name(), os.O_RDWR, 0)
	return file{opened}, err
}

func Example() {
	check := func(err error) {
		if err != nil {
			log.Panic(err)
		}
	}
	image, err := os.CreateTemp("", "image")
	check(err)
	defer os.Remove(image.Name())
	defer image.Close()
	check(image.Truncate(1 << 20))

	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(err)
	server := nbdserver.New(file{image}, nbdserver.Options{})
	go func() { check(server.Serve(listener, nil)) }()

	size, err := exec.Command("nbdinfo", "--size", "nbd://"+listener.Addr().String()).Output()
	check(err)
	fmt.Printf("%s", size)
	check(server.Shutdown(context.Background()))
	// Output: 1048576
}
