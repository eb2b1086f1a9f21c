package main

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"time"
)

type fioDirection struct {
	Bytes   float64 `json:"io_bytes"`
	IOs     float64 `json:"total_ios"`
	Latency struct {
		Percentile map[string]float64 `json:"percentile"`
	} `json:"clat_ns"`
}

// fioResult is one job, or a group reported as one. Its time includes the last flush.
type fioResult struct {
	Read, Write  fioDirection
	Milliseconds float64 `json:"job_runtime"`
}

func (r fioResult) mibPerSecond() float64 {
	return (r.Read.Bytes + r.Write.Bytes) / mib / r.Milliseconds * 1000
}

func (r fioResult) perSecond() float64 { return (r.Read.IOs + r.Write.IOs) / r.Milliseconds * 1000 }

// microseconds returns a percentile of the latency, of reads or of writes,
// whichever is worse.
func (r fioResult) microseconds(percentile float64) float64 {
	key := fmt.Sprintf("%f", percentile)
	return max(r.Read.Latency.Percentile[key], r.Write.Latency.Percentile[key]) / 1000
}

// fioDirect runs a job on a file, past the page cache. It shows what the disk itself can do.
func fioDirect(path, options string) fioResult {
	return fio("", "--ioengine=libaio --direct=1 --filename="+path+" "+options)
}

func fio(uri, options string) fioResult { return fioDuring(uri, options, nil) }

// fioDuring runs a job for as long as work takes or, without work, to its end.
func fioDuring(uri, options string, work func()) fioResult {
	var out strings.Builder
	arguments := []string{"--name=bench", "--refill_buffers", "--end_fsync=1", "--group_reporting", "--output-format=json"}
	if uri != "" {
		arguments = append(arguments, "--ioengine=nbd", "--uri="+uri)
	}
	cmd := exec.Command("fio", append(arguments, strings.Fields(options)...)...)
	cmd.Stdout, cmd.Stderr = &out, os.Stderr
	check(cmd.Start())
	if work != nil {
		defer func() { _ = cmd.Process.Kill() }()
		time.Sleep(fioStartup)
		work()
		check(cmd.Process.Signal(os.Interrupt))
	}
	if err := cmd.Wait(); work == nil {
		check(err)
	}
	var report struct{ Jobs []fioResult }
	_, text, _ := strings.Cut(out.String(), "{")
	check(json.NewDecoder(strings.NewReader("{" + text)).Decode(&report))
	result := report.Jobs[0]
	if _, rest, ok := strings.Cut(options, "--numjobs="); ok { // their times are added up
		result.Milliseconds /= float64(rest[0] - '0')
	}
	return result
}

// fioStartup is how long fio takes to send its first request.
const fioStartup = 200 * time.Millisecond
