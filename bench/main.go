// Command bench compares quota with other ways to keep expiring counters. It
// starts its own servers, alternates the contenders, checks the stored totals
// after each trial, and prints Markdown tables. docs/performance.md has results.
package main

import (
	"flag"
	"fmt"
	"io"
	"log"
	"os"
	"regexp"
	"runtime"
	"runtime/pprof"
	"slices"
	"testing"
	"time"
)

// A plan says how much to measure.
type plan struct {
	only   *regexp.Regexp
	rounds int
	span   time.Duration // of one trial
	shrink int           // divides the numbers of users and callers
}

func main() {
	log.SetFlags(0)
	p := plan{shrink: 1}
	only := flag.String("only", "", "run the contenders whose name matches this `regexp`")
	flag.IntVar(&p.rounds, "rounds", 5, "trials of each contender")
	flag.DurationVar(&p.span, "time", time.Second, "length of a trial")
	chart := flag.String("chart", "", "draw the writers' throughput in this SVG `file`")
	profile := flag.String("cpuprofile", "", "write a CPU profile to this `file`")
	flag.Parse()

	var err error
	if p.only, err = regexp.Compile(*only); err != nil || p.rounds < 1 || p.span <= 0 {
		log.Fatal("-only takes a regular expression, and -rounds and -time must be positive")
	}
	inScope(nil, func(tb testing.TB) {
		if *profile != "" {
			check(tb, pprof.StartCPUProfile(create(tb, *profile)))
			defer pprof.StopCPUProfile()
		}
		results := p.run(tb, os.Stdout)
		if *chart != "" {
			drawChart(create(tb, *chart), results)
		}
	})
}

func create(tb testing.TB, path string) io.Writer {
	file, err := os.Create(path)
	check(tb, err)
	tb.Cleanup(func() { check(tb, file.Close()) })
	return file
}

func (p plan) run(tb testing.TB, out io.Writer) results {
	chosen := slices.DeleteFunc(contenders(), func(c contender) bool { return !p.only.MatchString(c.name) })
	servers := newServers(tb)
	// Where Redis shares the machine, a client can gain by leaving it a core.
	cores := runtime.GOMAXPROCS(0)
	settings := slices.Compact([]int{cores, max(cores-1, 1)})
	all := make(results, len(chosen))
	for i, c := range chosen {
		all[i] = result{c, map[int][]sample{}}
	}
	for round := range p.rounds {
		for _, threads := range settings {
			for _, r := range all {
				inScope(tb, func(tb testing.TB) {
					s := p.measure(tb, servers, r.contender, threads)
					r.byThreads[threads] = append(r.byThreads[threads], s)
					log.Printf("round %d, GOMAXPROCS %d: %-40s %8.0f/s", round+1, threads, r.name, s.rate)
				})
			}
		}
	}
	all.printTable(out)
	all.printComparisons(out, cores)
	all.printCost(out, addMillion, addPlain, "client CPU time", func(s sample) time.Duration { return s.clientCPU })
	all.printCost(out, reserveBusy, reserve, "CPU time of client and Redis", func(s sample) time.Duration { return s.clientCPU + s.redisCPU })
	if p.only.MatchString("named uploads") {
		inScope(tb, func(tb testing.TB) { p.printNamed(tb, out, servers.single()) })
	}
	if p.only.MatchString("memory") {
		fmt.Fprintln(out)
		printMemory(tb, out, servers.single(), defaultUsers*10/p.shrink)
	}
	return all
}

func check(tb testing.TB, err error) {
	if err != nil {
		tb.Helper()
		tb.Fatal(err)
	}
}
