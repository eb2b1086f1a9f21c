package main

import (
	"fmt"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

func seconds(work func()) float64 {
	start := time.Now()
	work()
	return time.Since(start).Seconds()
}

func row(cells ...string) { fmt.Printf("| %s |\n", strings.Join(cells, " | ")) }

func header(cells ...string) {
	fmt.Println()
	row(cells...)
	row(slices.Repeat([]string{"---"}, len(cells))...)
}

// number writes about three significant digits.
func number(v float64) string {
	switch {
	case math.IsNaN(v): // it was not measured
		return ""
	case v >= 1000:
		digits := fmt.Sprintf("%.0f", v)
		for at := len(digits) - 3; at > 0; at -= 3 {
			digits = digits[:at] + "," + digits[at:]
		}
		return digits
	case v >= 100:
		return fmt.Sprintf("%.0f", v)
	}
	return fmt.Sprintf("%.3g", v)
}

func ratio(v float64) string { return fmt.Sprintf("%.2fx", v) }

type series struct {
	name   string
	points [][2]float64
}

func (s *series) add(x, y float64) { s.points = append(s.points, [2]float64{x, y}) }

type panel struct {
	title, x string
	style    string // a gnuplot style, and any settings after a semicolon
	series   []series
}

// plot draws panels side by side, as SVG.
func (b *bench) plot(name string, panels ...panel) {
	check(os.MkdirAll(b.plots, 0o755))
	var script strings.Builder
	fmt.Fprintf(&script, "set terminal svg size %d,320 font 'sans,11' background 'white'\nset multiplot layout 1,%d\n", 440*len(panels), len(panels))
	for _, p := range panels {
		style, settings, _ := strings.Cut(p.style, ";")
		fmt.Fprintf(&script, "set title %q\nset xlabel %q\nset yrange [0:]\nset offsets 0,0,graph 0.25,0\nset grid ytics\nset key top left horizontal\n%s\n", p.title, p.x, settings)
		var lines []string
		for _, s := range p.series {
			lines = append(lines, fmt.Sprintf("'-' with %s title %q", style, s.name))
		}
		fmt.Fprintln(&script, "plot", strings.Join(lines, ", "))
		for _, s := range p.series {
			for _, point := range s.points {
				fmt.Fprintln(&script, point[0], point[1])
			}
			fmt.Fprintln(&script, "e")
		}
	}
	cmd := exec.Command("gnuplot")
	cmd.Stdin, cmd.Stderr = strings.NewReader(script.String()+"unset multiplot\n"), os.Stderr
	check(os.WriteFile(filepath.Join(b.plots, name+".svg"), must(cmd.Output()), 0o644))
}
