package integration

import (
	"io"
	"net/http"
	"regexp"
	"strconv"
	"testing"
)

func scrape(t *testing.T, address string) string {
	t.Helper()
	direct := http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: patience}
	response, err := direct.Get("http://" + address + "/metrics")
	must(t, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	must(t, err)
	return string(text)
}

func TestMetrics(t *testing.T) {
	t.Parallel()
	address := loopbackAddress(t)
	p := newPool(t, 1, 128*mib)
	p.restart("--metrics", address)
	data := randomBytes(1, 4*mib)
	p.load("one", data)
	p.load("two", data)
	p.wantContent("two", data)
	p.run("volume", "rename", "two", "three")
	p.run("gc")

	page := scrape(t, address)
	value := func(series string) int64 {
		match := regexp.MustCompile(`(?m)^dedupvol_` + series + ` (\S+)$`).FindStringSubmatch(page)
		if match == nil {
			t.Fatalf("no %s in:\n%s", series, page)
		}
		number, err := strconv.ParseFloat(match[1], 64)
		must(t, err)
		return int64(number)
	}
	for series, want := range map[string]int64{
		"logical_bytes":                             8 * mib,
		"unique_bytes":                              4 * mib,
		"blocks_deduplicated_total":                 4 * mib / blockBytes,
		"backlog_references_added_total":            8 * mib / blockBytes,
		"read_errors_total":                         0,
		"deduplicated_bytes":                        4 * mib,
		`volume_size_bytes\{volume="three"\}`:       4 * mib,
		`volume_referenced_bytes\{volume="three"\}`: 4 * mib,
		`volume_request_bytes_total\{command="write",volume="one"\}`:  4 * mib,
		`volume_request_bytes_total\{command="read",volume="one"\}`:   0,
		`volume_request_bytes_total\{command="read",volume="three"\}`: 4 * mib,
	} {
		if got := value(series); got != want {
			t.Errorf("%s is %d, want %d", series, got, want)
		}
	}
	for _, command := range []string{"read", "write", "flush"} {
		if value(`\w+_seconds_bucket\{\w+="`+command+`",le="\+Inf"\}`) == 0 {
			t.Errorf("the latency histogram has no %s", command)
		}
	}
}
