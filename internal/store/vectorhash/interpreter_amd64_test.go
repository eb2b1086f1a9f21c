package vectorhash

import (
	"math/bits"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"unsafe"
)

// program interprets the few instructions that the AVX-512 kernels are made of.
// It reads and writes real memory, and fails the test at anything unknown.
type program struct {
	t         *testing.T
	tables    map[string][]uint32
	functions map[string][]instruction
	labels    map[string]int // by function and label
	vectors   [32]row
	registers map[string]scalar
	arguments []unsafe.Pointer
}

// scalar is a general register: a number, or that far past a pointer.
type scalar struct {
	base   unsafe.Pointer
	number int
}

type instruction struct {
	name     string
	operands []operand // the destination is last
}

type operand struct {
	vector, words int    // a vector register, if words is not zero
	number        int    // an immediate or a displacement
	name          string // a general register, a label or a table
	base, index   string // the registers of a place in memory
}

var (
	vectorPattern = regexp.MustCompile(`^([YZ])(\d+)$`)
	memoryPattern = regexp.MustCompile(`^(?:(\w+)(?:<>)?\+)?(\d*)\((\w+)\)(?:\((\w+)\*1\))?$`)
)

func parseAssembly(t *testing.T, path string) *program {
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	p := &program{t: t, tables: map[string][]uint32{}, functions: map[string][]instruction{}, labels: map[string]int{}}
	function := ""
	for line := range strings.Lines(string(text)) {
		fields := strings.Fields(strings.ReplaceAll(line, ",", " "))
		switch {
		case len(fields) == 0 || fields[0] == "//" || fields[0] == "#include" || fields[0] == "GLOBL":
		case fields[0] == "DATA":
			name, _, _ := strings.Cut(fields[1], "<>")
			p.tables[name] = append(p.tables[name], uint32(p.parseOperand(fields[2]).number))
		case fields[0] == "TEXT":
			function = strings.TrimSuffix(strings.TrimPrefix(fields[1], "·"), "(SB)")
		case strings.HasSuffix(fields[0], ":"):
			p.labels[function+strings.TrimSuffix(fields[0], ":")] = len(p.functions[function])
		default:
			in := instruction{name: fields[0]}
			for _, field := range fields[1:] {
				in.operands = append(in.operands, p.parseOperand(field))
			}
			p.functions[function] = append(p.functions[function], in)
		}
	}
	return p
}

func (p *program) parseOperand(text string) operand {
	number := func(digits string) int {
		n, err := strconv.ParseInt(digits, 0, 64)
		if err != nil && digits != "" {
			p.t.Fatalf("operand %s: %v", text, err)
		}
		return int(n)
	}
	if digits, ok := strings.CutPrefix(text, "$"); ok {
		return operand{number: number(digits)}
	}
	if m := vectorPattern.FindStringSubmatch(text); m != nil {
		return operand{vector: number(m[2]), words: map[string]int{"Y": 8, "Z": 16}[m[1]]}
	}
	if m := memoryPattern.FindStringSubmatch(text); m != nil {
		return operand{name: m[1], number: number(m[2]), base: m[3], index: m[4]}
	}
	return operand{name: text}
}

func (p *program) address(o operand) unsafe.Pointer {
	switch o.base {
	case "FP":
		return unsafe.Pointer(&p.arguments[o.number/8])
	case "SB":
		return unsafe.Pointer(&p.tables[o.name][o.number/4])
	}
	base := p.registers[o.base]
	return unsafe.Add(base.base, base.number+p.registers[o.index].number+o.number)
}

// read returns a vector register, or some words of memory and zeroes after them.
func (p *program) read(o operand, words int) (v row) {
	if o.words > 0 {
		return p.vectors[o.vector]
	}
	copy(unsafe.Slice((*byte)(unsafe.Pointer(&v)), 4*words), unsafe.Slice((*byte)(p.address(o)), 4*words))
	return v
}

func (p *program) call(function string, arguments ...unsafe.Pointer) {
	p.arguments, p.registers = arguments, map[string]scalar{}
	for i := range p.vectors {
		p.vectors[i] = row{0xdead, 15: 0xbeef} // a function may rely on no register
	}
	equal := false
	for next := 0; ; {
		in := p.functions[function][next]
		next++
		switch o := in.operands; in.name {
		case "RET":
			return
		case "PREFETCHT0", "VZEROUPPER":
		case "MOVQ":
			if o[0].base == "" {
				p.registers[o[1].name] = scalar{number: o[0].number}
			} else {
				p.registers[o[1].name] = scalar{base: *(*unsafe.Pointer)(p.address(o[0]))}
			}
		case "LEAQ":
			p.registers[o[1].name] = scalar{base: p.address(o[0])}
		case "ADDQ":
			r := p.registers[o[1].name]
			p.registers[o[1].name] = scalar{r.base, r.number + o[0].number}
		case "CMPQ":
			equal = p.registers[o[0].name].number == o[1].number
		case "JNE":
			if !equal {
				next = p.labels[function+o[0].name]
			}
		default:
			if to := o[len(o)-1]; to.words > 0 {
				p.vectors[to.vector] = p.compute(in.name, o, to.words)
			} else if in.name == "VMOVDQU32" && o[0].words == maxLanes {
				*(*row)(p.address(to)) = p.vectors[o[0].vector]
			} else {
				p.t.Fatalf("cannot interpret %v", in)
			}
		}
	}
}

// compute returns the result of a vector instruction. Go writes the operands in
// the reverse of Intel's order, so the first source is last but one.
func (p *program) compute(name string, o []operand, words int) (v row) {
	switch name {
	case "VMOVDQU", "VMOVDQU32":
		return p.read(o[0], words)
	case "VPBROADCASTD":
		word := p.read(o[0], 1)[0]
		for i := range words {
			v[i] = word
		}
		return v
	}
	first := p.read(o[len(o)-2], words)
	switch name {
	case "VPRORD":
		for i := range words {
			v[i] = bits.RotateLeft32(first[i], -o[0].number)
		}
		return v
	case "VINSERTI64X4":
		half := p.read(o[1], 8)
		copy(first[8*o[0].number:], half[:8])
		return first
	}
	second := p.read(o[len(o)-3], words)
	for part := range words / 4 {
		to, a, b := (*[4]uint32)(v[4*part:]), first[4*part:], second[4*part:]
		switch name {
		case "VPADDD":
			*to = [4]uint32{a[0] + b[0], a[1] + b[1], a[2] + b[2], a[3] + b[3]}
		case "VPXORD":
			*to = [4]uint32{a[0] ^ b[0], a[1] ^ b[1], a[2] ^ b[2], a[3] ^ b[3]}
		case "VPUNPCKLDQ":
			*to = [4]uint32{a[0], b[0], a[1], b[1]}
		case "VPUNPCKHDQ":
			*to = [4]uint32{a[2], b[2], a[3], b[3]}
		case "VPUNPCKLQDQ":
			*to = [4]uint32{a[0], a[1], b[0], b[1]}
		case "VPUNPCKHQDQ":
			*to = [4]uint32{a[2], a[3], b[2], b[3]}
		case "VSHUFI32X4":
			source, chosen := [2]row{first, second}[part/2], o[0].number>>(2*part)&3
			*to = [4]uint32(source[4*chosen:])
		default:
			p.t.Fatalf("cannot interpret %s", name)
		}
	}
	return v
}
