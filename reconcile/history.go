package reconcile

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/quota/quota/internal/progress"
	"github.com/quota/quota/internal/text"
)

// A file of 100 bytes is uploaded on Monday, and grows to 5,000 on Thursday. A consumer that
// counts by the day of the operation has 100 on Monday and 4,900 on Thursday. The table has
// 5,000 on Monday, and a correction of Thursday would take the growth away.

// ErrNoHistory is returned, with nothing changed, for a source of [Source.CurrentRows] if
// a consumer has counted changes that such a table cannot put on their days.
var ErrNoHistory = errors.New("a table of current rows cannot tell the day of a change")

func (j *job) checkHistory(s standing, sources []Source) error {
	if j.opts.Totals || !slices.ContainsFunc(sources, func(s Source) bool { return s.CurrentRows }) {
		return nil
	}
	for _, c := range s.consumers {
		if kinds := c.Untraceable(j.report.From.Start(j.opts.Location)); kinds != "" {
			return fmt.Errorf("%w, and since %s the consumer %s has seen %s", ErrNoHistory, j.report.From, text.Safe(c.String()), kinds)
		}
	}
	return nil
}

// doubtQueries is checkHistory for queries, which may or may not read a history. If one
// reads the consumer's own table, the differences that a resize would explain are left.
func (j *job) doubtQueries(ctx context.Context, s standing, queries []string) error {
	start, spare := j.report.From.Start(j.opts.Location), false
	for _, c := range s.consumers {
		kinds := c.Untraceable(start)
		if kinds == "" || len(queries) == 0 {
			continue
		}
		j.report.Warnings = append(j.report.Warnings, fmt.Sprintf("Since %s the consumer %s has seen %s, which a table of current rows cannot put on their days. "+
			"Unless the query reads a history of changes, it makes right counters wrong: count with --day-of upload and without --uploads-only",
			j.report.From, c, kinds))
		spare = spare || !j.opts.Force && !c.Seen.Rewrite.Before(start) && readsTableOf(c, queries)
	}
	if !spare {
		return nil
	}
	j.report.Warnings = append(j.report.Warnings, "A counter that differs only in its bytes is left as busy, since a resize would explain that. To correct it, add --force")
	for _, t := range j.targets {
		if err := t.revise(ctx, leave(func(d Difference) bool { return d.Old.Files == d.New.Files })); err != nil {
			return err
		}
	}
	return nil
}

func readsTableOf(c progress.Consumer, queries []string) bool {
	return slices.ContainsFunc(c.Tables(), func(name string) bool {
		name = strings.ReplaceAll(regexp.QuoteMeta(name[strings.LastIndexByte(name, '.')+1:]), `\*`, `\w*`)
		from := regexp.MustCompile("(?i)\\b(from|join)\\s+(\\S+\\.)?[`\"]?" + name + `\b`)
		return slices.ContainsFunc(queries, from.MatchString)
	})
}
