package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/progress"
	"github.com/quota/quota/internal/text"
)

// silentAfter is far longer than a consumer's writes are apart.
const silentAfter = 30 * time.Second

func (a *app) statusCommand() *cobra.Command {
	var retire string
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show each Kafka consumer's rules, and the time that it has counted up to",
		Long: `Show each Kafka consumer's rules, and the time in its source that it has counted up to.

Reconcile waits for every consumer here, also for one that has stopped, since its messages may
still come. Retire one that is gone for good. If it runs again, it is waited for again.`,
		Example: "  quota status\n  quota status --retire binlog/quota",
		Args:    wantArgs(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := refuseEmpty(cmd, "retire"); err != nil {
				return err
			}
			conn, err := a.connect(cmd.Context(), mustExist)
			if err != nil {
				return err
			}
			if retire != "" {
				if err := retireConsumer(cmd.Context(), conn.store, retire); err != nil {
					return err
				}
			}
			record, err := progress.Read(cmd.Context(), conn.store)
			if err != nil {
				return err
			}
			return a.printConsumers(record.Consumers())
		},
	}
	cmd.Flags().StringVar(&retire, "retire", "", "stop waiting for the consumer `TOPIC/GROUP`")
	return cmd
}

func retireConsumer(ctx context.Context, store quota.Store, name string) error {
	record, err := progress.Read(ctx, store)
	if err != nil {
		return err
	}
	var retired []progress.Position
	for _, c := range record.Consumers() {
		if c.String() != name {
			continue
		}
		for _, p := range c.Positions {
			p.Retired = true
			retired = append(retired, p)
		}
	}
	if len(retired) == 0 {
		return errors.New("the store has no consumer " + text.Safe(name) + ": quota status shows their names")
	}
	return record.Put(ctx, retired)
}

// A consumerStatus is what --json prints.
type consumerStatus struct {
	Name string `json:"name"`
	progress.Topic
	Group string         `json:"group"`
	State string         `json:"state"`
	Rules progress.Rules `json:"rules"`
	Seen  progress.Seen  `json:"seen"`

	CountedUpTo time.Time `json:"counted_up_to,omitzero"`
	// BySilence says that CountedUpTo relies on a partition that has had no message.
	BySilence    bool            `json:"by_silence,omitempty"`
	DelaySeconds *float64        `json:"delay_seconds,omitempty"`
	Written      time.Time       `json:"written"`
	Partitions   int             `json:"partitions"`
	Offsets      map[int32]int64 `json:"offsets"`
}

func (a *app) statusOf(c progress.Consumer) consumerStatus {
	s := consumerStatus{
		Name: c.String(), Topic: c.Topic, Group: c.Group, State: "running", Rules: c.Rules, Seen: c.Seen,
		CountedUpTo: c.CountedUpTo(), BySilence: c.Proven().Before(c.CountedUpTo()), Written: c.Written, Partitions: c.Partitions, Offsets: map[int32]int64{},
	}
	for _, p := range c.Positions {
		s.Offsets[p.Partition] = p.Offset
	}
	if !s.CountedUpTo.IsZero() {
		s.DelaySeconds = new(max(a.now().Sub(s.CountedUpTo), 0).Round(time.Millisecond).Seconds())
	}
	switch {
	case c.Retired:
		s.State = "retired"
	case slices.ContainsFunc(c.Positions, func(p progress.Position) bool { return a.now().Sub(p.Written) > silentAfter }):
		s.State = "silent"
	}
	return s
}

func (a *app) printConsumers(consumers []progress.Consumer) error {
	statuses := make([]consumerStatus, len(consumers))
	for i, c := range consumers {
		statuses[i] = a.statusOf(c)
	}
	if a.json {
		return a.printJSON(map[string][]consumerStatus{"consumers": statuses})
	}
	if len(statuses) == 0 {
		fmt.Fprintln(a.stdout, "No Kafka consumer has counted into this store.")
	}
	for i, s := range statuses {
		if i > 0 {
			fmt.Fprintln(a.stdout)
		}
		fmt.Fprintf(a.stdout, "%s: %s\n", a.paint(bold, text.Safe(s.Name)), s.State)
		out := tabwriter.NewWriter(a.stdout, 0, 0, 2, ' ', 0)
		fmt.Fprintf(out, "  counted up to\t%s\n", a.describeCounted(s))
		fmt.Fprintf(out, "  last heard of\t%s\n", a.describeTime(s.Written))
		fmt.Fprintf(out, "  rules\t%s\n", flagsOf(s.Rules))
		fmt.Fprintf(out, "  has seen\t%s\n", a.describeSeen(s.Seen))
		fmt.Fprintf(out, "  offsets\t%s\n", describeOffsets(s))
		_ = out.Flush()
	}
	return nil
}

func (a *app) describeTime(t time.Time) string {
	return fmt.Sprintf("%s, %v ago", t.In(a.zone).Format(time.DateTime+" MST"), max(a.now().Sub(t), 0).Round(time.Second))
}

func (a *app) describeCounted(s consumerStatus) string {
	switch {
	case s.CountedUpTo.IsZero():
		return "not known yet for every partition"
	case s.BySilence:
		return a.describeTime(s.CountedUpTo) + ", unless the connector has stopped"
	}
	return a.describeTime(s.CountedUpTo)
}

func (a *app) describeSeen(seen progress.Seen) string {
	kinds := []string{"no heartbeats"}
	if seen.Heartbeats {
		kinds[0] = "heartbeats"
	}
	if seen.Rows {
		kinds = append(kinds, "plain rows")
	}
	if !seen.Rewrite.IsZero() {
		kinds = append(kinds, "resizes or other edits, last on "+seen.Rewrite.In(a.zone).Format(time.DateOnly))
	}
	if !seen.HardDelete.IsZero() {
		kinds = append(kinds, "hard deletes, last on "+seen.HardDelete.In(a.zone).Format(time.DateOnly))
	}
	return strings.Join(kinds, "; ")
}

func describeOffsets(s consumerStatus) string {
	offsets := make([]string, s.Partitions)
	for partition := range offsets {
		offsets[partition] = fmt.Sprintf("%d:none", partition)
		if offset, found := s.Offsets[int32(partition)]; found {
			offsets[partition] = fmt.Sprintf("%d:%d", partition, offset)
		}
	}
	return strings.Join(offsets, " ")
}
