# Any scikit-learn regressor: model._target_=sklearn.svm.SVR +model.epsilon=0.001
_target_: sklearn.ensemble.RandomForestRegressor
split_by_filling: false  # one copy for occupied orbitals, and one for empty ones
groups: null  # the feature groups to learn from, if not all
