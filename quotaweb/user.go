package quotaweb

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/report/standing"
)

// A userView is the page of one user, which is read afresh for each visit.
type userView struct {
	standing.Report
	By    quota.Unit
	At    time.Time
	Chart chart
	// LimitsErr is why there are days and no limits.
	LimitsErr error
	// Trimmed is the name without the spaces around it, if it has any.
	Trimmed string
}

func (h *Handler) showUser(ctx context.Context, v *view, by quota.Unit) (status int) {
	client, user := h.reader.Client, v.Search
	u := &userView{By: by, At: client.Now()}
	today := quota.DayOf(u.At)
	days, err := client.Range(ctx, user, today.AddDays(1-shownDays), today)
	switch v.Problem = err; {
	case errors.Is(err, quota.ErrInvalid):
		return http.StatusBadRequest
	case errors.Is(err, quota.ErrCorrupt):
		return http.StatusInternalServerError
	case err != nil:
		return http.StatusServiceUnavailable
	}
	u.Chart = newChart(days, today, by, client.Complete)
	u.Report, u.LimitsErr = h.reader.Report(ctx, user)
	if trimmed := strings.TrimSpace(user); trimmed != user {
		u.Trimmed = trimmed
	}
	v.User = u
	return http.StatusOK
}
