package main

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/quota/quota/internal/cli/doctor"
	"github.com/quota/quota/internal/text"
)

func (a *app) doctorCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "Look for what can lose counters or stall the store",
		Long: `Look for what can lose counters or stall the store, and say what to do.

On Redis it checks every primary's settings and whether it would take a write, and scans its keys at
a gentle pace. On LevelDB it checks integrity and size. It changes nothing, unless --fix is given.
It exits with 3 if a problem is left, and with 0 if there is only advice.`,
		Args: wantArgs(),
	}
	fix := cmd.Flags().Bool("fix", false, "give counters their missing expiry, and touch no other key")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		report, err := a.examine(cmd.Context(), *fix)
		switch {
		case err != nil:
		case a.json:
			err = a.printJSON(report)
		default:
			a.printFindings(report)
			a.printExpiries(report.Expiries)
			a.printVerdict(report)
		}
		if err == nil && report.Count(doctor.Problem) > 0 {
			return errFound
		}
		return err
	}
	return cmd
}

func (a *app) examine(ctx context.Context, fix bool) (doctor.Report, error) {
	conn, err := a.connect(ctx, mustExist)
	if err != nil {
		return doctor.Unreadable(err)
	}
	switch b := conn.backend; {
	case b.LevelDB != nil:
		report, err := doctor.LevelDB(ctx, b.LevelDB)
		if b.Unwritable != nil {
			report.Findings = append(report.Findings, doctor.Finding{
				Level: doctor.Problem, Check: "disk", Summary: "the folder can be read and not written: " + b.Unwritable.Error(),
				Action: "Check the disk's space, and the folder's permissions.",
			})
		}
		return report, err
	case b.Redis != nil:
		return doctor.Redis(ctx, b.Redis, b.RedisStore, doctor.RedisOptions{
			Scripts: b.URL.Scripts(), WaitReplicas: b.URL.WaitReplicas(), Totals: a.settings.Totals, Fix: fix, Now: conn.client.Now,
			Progress: func(keys int) { a.progressf("%s read", text.Plural(keys, "key")) },
		})
	}
	return doctor.Report{Findings: []doctor.Finding{{
		Level: doctor.Advice, Check: "persistence", Summary: "counters in memory end with the process",
		Action: "Use a leveldb: or redis:// store to keep them.",
	}}}, nil
}

var levelStyles = map[doctor.Level]style{
	doctor.OK: green, doctor.Fixed: green, doctor.Advice: yellow, doctor.Unchecked: yellow, doctor.Problem: red,
}

func (a *app) printFindings(report doctor.Report) {
	const indent = "                        "
	node := ""
	for _, f := range report.Findings {
		if f.Node != node {
			node = f.Node
			fmt.Fprintln(a.stdout, a.paint(bold, text.Safe(node)))
		}
		fmt.Fprintf(a.stdout, "%s  %-11s  %s\n", a.paint(levelStyles[f.Level], fmt.Sprintf("%-9s", f.Level)), f.Check, text.Safe(f.Summary))
		for _, example := range f.Examples {
			fmt.Fprintln(a.stdout, indent+"  "+a.paint(dim, example))
		}
		if f.Action != "" {
			fmt.Fprintln(a.stdout, indent+"→ "+text.Safe(f.Action))
		}
	}
}

func (a *app) printExpiries(periods []doctor.Period) {
	const barWidth = 24
	if len(periods) == 0 {
		return
	}
	most := int64(1)
	for _, p := range periods {
		most = max(most, p.Members)
	}
	const columns = "%-18s  %11s  %13s"
	fmt.Fprintf(a.stdout, "\n%s\n", a.paint(bold, fmt.Sprintf(columns, "coming expiries", "keys", "members")))
	for _, p := range periods {
		when := p.From.Format(time.DateOnly)
		if p.To.IsZero() {
			when += " onward"
		} else if p.To.Sub(p.From) == time.Hour {
			when += p.From.Format(" 15:04")
		}
		bar := strings.Repeat("█", int((p.Members*barWidth+most-1)/most))
		if p.Spike {
			bar = a.paint(red, bar+" spike")
		}
		fmt.Fprintf(a.stdout, columns+"  %s\n", when, text.Count(p.Keys), text.Count(p.Members), bar)
	}
}

func (a *app) printVerdict(report doctor.Report) {
	verdict := "No problem found"
	if n := report.Count(doctor.Problem); n > 0 {
		verdict = text.Plural(n, "problem") + " found"
	}
	if n := report.Count(doctor.Unchecked); n > 0 {
		verdict += "; " + text.Plural(n, "check") + " could not be made"
	}
	fmt.Fprintf(a.stdout, "\n%s.\n", verdict)
}
