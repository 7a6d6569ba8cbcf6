package controller

import (
	"errors"
	"fmt"
)

var errOverBudget = errors.New("the flow budget is used up")

// checkBudget takes the tables of sources out of the switches once these are to
// hold more flows than the budget allows. Routes are never left out.
func (e *engine) checkBudget() {
	budget, size := e.cfg.FlowBudget, e.rib.Size()+e.sav.Size()
	switch {
	case e.shedAt == 0 && budget > 0 && e.switches.Desired() > budget:
		e.shed(size+1, fmt.Errorf("%d routes need more than openflow.flow_budget, %d flows, so the sources of other ASes are not checked; "+
			"raise the budget, or set base.source_chain to false", e.rib.Size(), budget))
	case size < e.shedAt*9/10: // the margin keeps it from flapping
		e.shed(0, nil)
	}
}

func (e *engine) shed(at int, why error) {
	e.shedAt = at
	e.setProblem(problemBudget, why)
	if e.routed != nil {
		e.base.Shed(why != nil)
	}
	if why != nil {
		why = errOverBudget
	}
	e.sav.Shed(why)
}
