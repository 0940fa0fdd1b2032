# A mixture of the paper's habitual buyers and buyers on a schedule, such as subscribers.
_target_: wtyd.model.ScheduleMixture
name: schedules
cycles: null # such as [7d,1mo]; null finds them in the log
